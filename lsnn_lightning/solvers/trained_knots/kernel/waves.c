/* The waves at each face: the eigenvalues λ of A = (∂f/∂u)(∂S/∂u)⁻¹, and the projector P on each one's eigenvectors.
 *
 * No eigenvector is found. P_k is the product over the other waves j of (A − λ_j) / (λ_k − λ_j), and waves whose speeds
 * can hardly be told apart count as one. So it does not matter if eigenvectors coincide, as they do on a dry bed.
 */
#include "march.h"

INLINE void multiply(const int m, const double *a, const double *b, double *restrict out) {
    EACH(i, m) EACH(j, m) {
        double sum = 0;
        EACH(k, m) sum += a[i * m + k] * b[k * m + j];
        out[i * m + j] = sum;
    }
}

/* The rising eigenvalues of A (m, m), and their variance, which is negative only if they are not real.
 *
 * The characteristic polynomial is that of Faddeev and LeVerrier. From below all its roots, Laguerre's method runs
 * straight to the least, which is then divided out. By Samuelson's inequality, √(m − 1) standard deviations are enough. */
INLINE double eigenvalues(const int m, const double *A, double *out) {
    double mean = 0, B[m * m], M[m * m], next[m * m], c[m + 1];
    EACH(i, m) mean += A[i * m + i] / m;
    if (m == 1) return out[0] = mean, 0;
    EACH(i, m) EACH(j, m) M[i * m + j] = B[i * m + j] = A[i * m + j] - (i == j) * mean;
    c[0] = 1, c[1] = 0;
    for (int k = 2; k <= m; k++) {
        multiply(m, B, M, next);
        c[k] = 0;
        EACH(i, m) c[k] -= next[i * m + i] / k;
        EACH(i, m) EACH(j, m) M[i * m + j] = next[i * m + j] + (i == j) * c[k];
    }
    double variance = -2 * c[2] / m, spread = sqrt(fabs(variance) * (m - 1)), root = -spread;
    for (int degree = m; degree > 2; degree--) {
        EACH(attempt, 12) {
            double p = 1, slope = 0, bend = 0;
            for (int k = 1; k <= degree; k++) bend = bend * root + slope, slope = slope * root + p, p = p * root + c[k];
            double width = sqrt(most((degree - 1) * ((degree - 1) * slope * slope - 2 * degree * p * bend), 0));
            double move = -degree * p / (slope + copysign(width, slope));
            if (!(fabs(move) <= 2 * spread)) break;
            root += move;
            if (fabs(move) < 1e-3 * spread) break;
        }
        out[m - degree] = mean + root;
        for (int k = 1; k < degree; k++) c[k] += root * c[k - 1];
    }
    /* A complex pair is taken as real speeds as far apart. That damps a state which has strayed, or which diffusion holds. */
    double half = sqrt(fabs(c[1] * c[1] / 4 - c[2]));
    out[m - 2] = mean - c[1] / 2 - half, out[m - 1] = mean - c[1] / 2 + half;
    return variance;
}

/* The waves of face g, from A. Each |λ − w| is to be eased to √((λ − w)² + ε²), where ε follows how much λ differs from
 * that at the faces beside it. That is small where u is smooth, and at a jump it opens the fans and selects the shocks. */
INLINE void part_waves(March *w, const int m, int g, const double *A) {
    const int n = w->n;
    const bool ends = !w->law->ring, interface = g < n - ends && w->edge[g] >= 0;
    const double *own = w->speeds + g * m, floor = LEAST_EASE * w->top_speed;
    const double *left = w->speeds + m * (g == n ? n : g == 0 && ends ? n : before(w, g));
    const double *right = w->speeds + m * (g == n ? 0 : is_ends(w, g) ? g : after(w, g));
    double *speed = w->wave_speed + g * m, *ease = w->wave_ease + g * m, *P = w->projector + g * m * m * m, lowest = 0;
    int count = 0;
    /* The mean speed is a gas's or a stream's velocity. A step of it, beside the speed of sound, shows a strong wave. */
    double steps[2] = {0, 0}, sound = least(own[m - 1] - own[0], least(left[m - 1] - left[0], right[m - 1] - right[0])) / 2;
    if (m > 1 && !interface) EACH(k, m) steps[0] += (own[k] - left[k]) / m, steps[1] += (right[k] - own[k]) / m;
    const double step = most(fabs(steps[0]), fabs(steps[1])), over_sound = 1 / (sound + STILL * w->top_speed);
    w->opening[g] = most(0, most(steps[0], steps[1])) * over_sound;
    EACH(k, m) {
        double spread = most(fabs(own[k] - left[k]), fabs(own[k] - right[k]));
        /* Across an interface speeds differ by the law. Only a wave that may stand there needs easing. */
        double eased = floor + (interface && left[k] * right[k] > 0 ? 0 : EASE * spread) + step * least(1, step * over_sound);
        if (count && own[k] - lowest < most(floor, least(eased, ease[count - 1]) / 2)) {
            speed[count - 1] = (lowest + own[k]) / 2;
            ease[count - 1] = most(ease[count - 1], eased + own[k] - lowest);
        } else {
            speed[count] = lowest = own[k], ease[count++] = eased;
        }
    }
    w->wave_count[g] = count;
    for (int k = 0; k < count; k++, P += m * m) {
        double factor[m * m], product[m * m];
        bool first = true;
        EACH(i, m) EACH(j, m) P[i * m + j] = i == j;
        EACH(other, count) if (other != k) {
            double over = 1 / (speed[k] - speed[other]);
            EACH(i, m) EACH(j, m) factor[i * m + j] = (A[i * m + j] - (i == j) * speed[other]) * over;
            if (!first) multiply(m, P, factor, product);
            memcpy(P, first ? factor : product, sizeof factor);
            first = false;
        }
    }
}

/* Find the waves at the weights z, for a whole stage. False, with the place, if the law has none somewhere. */
INLINE bool freeze(March *w, const int m, const double *z) {
    const Law *law = w->law;
    const int n = w->n, q = m + 1, faces = n + !law->ring;
    const double t = w->stage.t;
    double *u = w->pair, *x = w->pair_place, *A = w->by_other, outer[m], given[m];
    EACH(g, n) {
        EACH(k, m) u[g * m + k] = (z[g * q + 1 + k] + z[after(w, g) * q + 1 + k]) / 2;
        x[g] = w->edge[g] >= 0 ? law->edges[w->edge[g]].beside[0] : z[g * q] + gap_of(w, z, q, g) / 2;
    }
    EACH(end, 2 * !law->ring) {
        const double *inner = z + end * (n - 1) * q + 1;
        outer_state(w, end, inner, outer, given);
        EACH(k, m) u[(n - end) * m + k] = (inner[k] + outer[k]) / 2;
        x[n - end] = law->edges[law->edge_count - 1].beside[!end];
    }
    evaluate(w, &law->flux, faces, u, x, t, w->pair_flux);
    slopes_of(w, &law->flux, faces, u, x, t, w->pair_flux, w->by_flux);
    if (law->storage.given) {
        evaluate(w, &law->storage, faces, u, x, t, w->pair_stored);
        slopes_of(w, &law->storage, faces, u, x, t, w->pair_stored, w->by_stored);
    }
    double top = STILL, least_variance = 0, negative = 0;
    EACH(g, faces) {
        double by_flux[m * m], by_stored[m * m];
        EACH(i, m) EACH(j, m) A[(g * m + i) * m + j] = by_flux[i * m + j] = w->by_flux[(g * m + i) * q + 1 + j];
        if (law->storage.given) {
            EACH(i, m) EACH(j, m) by_stored[i * m + j] = w->by_stored[(g * m + i) * q + 1 + j];
            if (!invert(m, by_stored)) return w->standing.place = x[g], false;
            multiply(m, by_flux, by_stored, A + g * m * m);
        }
        double *speeds = w->speeds + g * m, variance = eigenvalues(m, A + g * m * m, speeds);
        if (!isfinite(variance + speeds[0])) return w->standing.place = x[g], false;
        if (variance < least_variance) least_variance = variance, w->standing.place = x[g];
        negative += g < n ? least(variance, 0) * gap_of(w, z, q, g) : 0, top = most(top, most(-speeds[0], speeds[m - 1]));
    }
    if (least(least_variance / COMPLEX, negative / WIDELY) < -top * top && !law->diffusion.given) return false;
    w->top_speed = top;
    EACH(g, faces) part_waves(w, m, g, A + g * m * m);
    EACH(i, n) { /* slopes across a strong fan would take a density or a pressure below zero */
        double strength = OPENING * most(w->opening[before(w, i)], w->opening[i]);
        w->kept_slope[i] = 1 / (1 + strength * strength);
        if (!is_pinned(w, i)) continue;
        /* A pinned knot's slope is one-sided, and would overshoot where a jump meets the edge. Thin gaps need none. */
        double thinness = THIN_GAPS * w->thin / (2 * w->first_cell[i]);
        w->kept_slope[i] /= 1 + thinness * thinness;
    }
    EACH(end, 2 * !law->ring) { /* at an outflow side the gradient is zero. A slope there would feed what enters */
        bool open = true;
        EACH(k, m) open &= law->sides[end].roles[k] == FREE;
        w->kept_slope[end * (n - 1)] *= !open;
    }
    if (law->diffusion.given) find_contacts(w, z);
    if (m == 1 && (law->flux.of_t || !w->has_turns)) find_turns(w);
    return true;
}
