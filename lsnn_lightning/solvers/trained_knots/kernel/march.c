/* One slab after another. A slab is two implicit stages (SDIRK2), so its length is set by accuracy alone. */
#include "march.h"

static const double GAMMA = 0.29289321881345254; /* 1 − 1/√2: the first stage's share of the slab */

/* Each array's numbers for one knot. They are cut from one allocation, whose pages are touched only as knots are added. */
#define ARRAYS(X) \
    X(knots, row_width(m)) X(spare, row_width(m)) X(errors, 1) X(stage.x, 1) X(stage.stored, m) X(start, q) X(first, q) \
    X(second, q) X(trial, q) X(step, q) X(tilt, m) X(stiffness, 1) X(rule_weight, 1) X(first_gap, 1) X(first_cell, 1) \
    X(gained, m) X(speeds, m) X(wave_speed, m) X(wave_ease, m) X(projector, m * m * m) X(opening, 1) X(kept_slope, 1) X(gap, 1) X(cell, 1) X(place, 1) \
    X(pace, 1) X(value, m) X(chord, m) X(bend, 1) X(lean, 2) X(pair, 2 * m) X(pair_place, 2) X(pair_flux, 2 * m) \
    X(pair_stored, 2 * m) X(inner, 2 * m) X(inner_place, 2) X(inner_share, 2) X(inner_diffusion, 2 * m) X(stored, m) X(source, m) \
    X(leaving, m) X(entering, m) X(rows, q) X(by_flux, 2 * m * q) X(by_stored, 2 * m * q) X(by_other, 2 * m * q) \
    X(nudged, 4 * m + 2) X(band, 9 * q * q) X(edge, 1) X(spare_edge, 1) X(wave_count, 1) X(marks, 1)
#define AS_SIZE(name, count) + room * (count) * sizeof *w->name
#define AS_PART(name, count) w->name = (void *)free, free += room * (count) * sizeof *w->name;

March *new_march(const Law *law, const Fineness *fineness) {
    const int m = law->fields, q = m + 1;
    const size_t room = MOST_KNOTS + 8;
    const Term *terms[] = {&law->flux, &law->storage, &law->diffusion, &law->source, &law->initial, &law->sides[0].data, &law->sides[1].data};
    size_t registers = 0, turns = 2 * law->edge_count * sizeof(Turns);
    EACH(i, 7) registers = most(registers, CHUNK * (terms[i]->first + terms[i]->length));
    March *w = malloc(sizeof *w + turns + (registers + (10 + law->edge_count) * m) * sizeof(double) ARRAYS(AS_SIZE));
    if (!w) return NULL;
    *w = (March){.law = law, .allowance = fineness->allowance, .floor = fineness->floor, .m = m};
    w->turns = (Turns *)(w + 1), w->registers = (double *)((char *)w->turns + turns);
    w->totals = memset(w->registers + registers, 0, (10 + law->edge_count) * m * sizeof(double));
    w->through = w->totals + m, w->stage.extra = w->through + 2 * m, w->sizes = w->stage.extra + 2 * m, w->ranges = w->sizes + m;
    w->present = w->ranges + m, w->first_means = w->present + m, w->contact = w->first_means + m;
    EACH(k, m) w->sizes[k] = fineness->sizes[k], w->present[k] = w->ranges[k] = fineness->ranges[k];
    char *free = (char *)(w->totals + (10 + law->edge_count) * m);
    ARRAYS(AS_PART)

    w->accuracy = pow(w->allowance, 2.0 / 3), w->thin = INFINITY, w->until = law->stops.at[0];
    EACH(k, m) w->thin = least(w->thin, w->allowance * w->sizes[k] / w->ranges[k]);
    w->thin = most(w->thin, 20 * law->inset), w->dt = w->thin, w->growth = GROWTH;
    return w;
}

void free_march(March *march) { free(march); }

/* A first guess z: the slab's start, moved on by a `factor` times a `change`, but not so far that a gap shrinks much.
 * The values are the `known` ones, unless the first stage has shown that they change mildly. */
static void guess(March *w, double *z, const double *known, const double *change, int stride, double factor) {
    const int m = w->m, q = m + 1;
    double excess = 1;
    EACH(g, w->n) if (w->edge[g] < 0)
        excess = most(excess, factor * (change[g * stride] - change[after(w, g) * stride]) / (MOST_SHRINK * w->first_gap[g]));
    EACH(i, w->n) z[i * q] = w->start[i * q] + (is_pinned(w, i) ? 0 : factor / excess * change[i * stride]);
    bool mild = z == w->second;
    EACH(i, w->n * mild) EACH(k, m) {
        double last = known[i * q + 1 + k], to = z[i * q + 1 + k] = w->start[i * q + 1 + k] + factor / excess * change[i * stride + 1 + k];
        mild &= fabs(to - last) < MILD * w->ranges[k] && !(w->law->positive[k] && to < last / 2);
    }
    if (!mild) EACH(i, w->n) EACH(k, m) z[i * q + 1 + k] = known[i * q + 1 + k];
}

/* The two stages would sum a flow by a rule of their own. The second is given what makes that sum the true integral. */
static void make_flows_exact(March *w, double dt, double *offered) {
    static const double NODES[] = {0.06943184420297371, 0.33000947820757187}, WEIGHTS[] = {0.17392742256872692, 0.3260725774312731};
    const int m = w->m;
    double given[m];
    EACH(end, 2 * !w->law->ring) {
        const Term *data = &w->law->sides[end].data;
        double x = end, *extra = w->stage.extra + end * m;
        bool fed[m];
        EACH(k, m) fed[k] = w->law->sides[end].roles[k] == FED;
        offered[end] = 0;
        if (!data->given || data->of_fields) continue; /* only a system's data take the fields, and there nothing waits */
        EACH(j, data->of_t ? 4 : 0) {
            evaluate(w, data, 1, w->value, &x, w->t + dt * (j < 2 ? NODES[j] : 1 - NODES[j % 2]), given);
            EACH(k, m) extra[k] += fed[k] * WEIGHTS[j % 2] * given[k] / GAMMA;
        }
        EACH(stage, 2) {
            double share = stage ? GAMMA : 1 - GAMMA;
            evaluate(w, data, 1, w->value, &x, w->t + dt * (stage ? 1 : GAMMA), given);
            EACH(k, m * data->of_t) extra[k] -= fed[k] * share * given[k] / GAMMA;
            offered[end] += dt * share * given[0];
        }
        offered[end] += dt * GAMMA * extra[0];
    }
}

/* Add a share of the slab, at the rates of the stage that was trained last, to what the ends and the source have given. */
static void add_rates(March *w, double time, bool kept) {
    const int m = w->m, last = (w->n - 1) * m;
    EACH(k, m) {
        w->through[k] = (kept ? w->through[k] : 0) + time * w->entering[last + k];
        w->through[m + k] = (kept ? w->through[m + k] : 0) + time * w->leaving[last + k];
    }
    if (w->law->source.given) EACH(j, w->n * m) w->gained[j] = (kept ? w->gained[j] : 0) + time * w->cell[j / m] * w->source[j];
}

/* Train both stages of a slab, into `first` and `second`. Gives the greater number of steps, or 0 if either has failed. */
static int train_slab(March *w, double dt, double *offered) {
    const int m = w->m, q = m + 1, n = w->n;
    const double ahead = (1 - GAMMA) / GAMMA;
    Stage *stage = &w->stage;
    begin_slab(w);
    stage->t = w->t + GAMMA * dt, stage->dt = GAMMA * dt, w->steps = w->first_loss = w->last_loss = 0;
    EACH(j, 2 * m) stage->extra[j] = 0;
    EACH(end, 2) stage->waiting[end] = w->waiting[end];
    EACH(i, n) {
        stage->x[i] = knot(w, i)[0];
        EACH(k, m) stage->stored[i * m + k] = w->first_cell[i] * knot(w, i)[q + k];
    }
    guess(w, w->first, w->start, w->knots + q + m, row_width(m), GAMMA * dt);
    int steps = train(w, w->first);
    if (!steps) return 0;
    add_rates(w, (1 - GAMMA) * dt, false);

    EACH(i, n) stage->x[i] += ahead * (w->first[i * q] - stage->x[i]);
    EACH(j, n * m) stage->stored[j] += ahead * (w->cell[j / m] * w->stored[j] - stage->stored[j]);
    EACH(end, 2 * (m == 1 && !w->law->ring)) {
        double outer, given;
        outer_state(w, end, w->value + end * (n - 1), &outer, &given);
        stage->waiting[end] += (1 - GAMMA) * dt * given - (1 - 2 * end) * w->through[end];
    }
    stage->t = w->t + dt;
    make_flows_exact(w, dt, offered);
    EACH(j, n * q) w->step[j] = w->first[j] - w->start[j];
    guess(w, w->second, w->first, w->step, q, 1 / GAMMA);
    int more = train(w, w->second);
    if (more) add_rates(w, GAMMA * dt, true);
    return more ? most(steps, more) : 0;
}

/* How far the middle one of three values lies outside the range of the other two. */
INLINE double spike(const double *z, int left, int own, int right) {
    return (fabs(z[right] - z[own]) + fabs(z[own] - z[left]) - fabs(z[right] - z[left])) / 2;
}

/* The L1 distance of the second stage from where the first was heading, over what is allowed. That is blind to thin
 * cells, as where two jumps cross, so any spike that the slab has raised counts too. */
static double slab_error(const March *w) {
    const int m = w->m, q = m + 1;
    double error = 0, raised = 0, off[q];
    EACH(i, w->n) {
        const int left = q * (w->edge[before(w, i)] < 0 ? before(w, i) : i), right = q * (w->edge[i] < 0 ? after(w, i) : i);
        EACH(j, q) off[j] = w->second[i * q + j] - w->start[i * q + j] - (w->first[i * q + j] - w->start[i * q + j]) / GAMMA;
        EACH(k, m) {
            const double *was = w->start + 1 + k, *now = w->second + 1 + k;
            error += fabs(w->cell[i] * off[1 + k] - (now[right] - now[left]) / 2 * off[0]) / w->sizes[k];
            raised = most(raised, (spike(now, left, i * q, right) - spike(was, left, i * q, right)) / w->ranges[k]);
        }
    }
    EACH(j, 2 * m) error += fabs(w->stage.extra[j]) * w->stage.dt / w->sizes[j % m]; /* the stages have missed that of a flow */
    return most(error / ((1 + STIFF_SLABS * w->floor) * w->accuracy), raised / SPIKE);
}

/* Write the `spare` knots, less their spikes, as the start (0) or the end (1) of the next slab of `out`. */
static void write_spare(March *w, Slabs *out, int end) {
    const int m = w->m;
    double *kept = w->knots;
    w->knots = w->spare, cut_spikes(w);
    EACH(row, w->n + !w->law->edge_count) {
        const int i = row % w->n;
        const int64_t at = 2 * (out->row_count + row) + end;
        double *into = out->knots + at * (2 + m);
        into[0] = knot(w, i)[0] + (row == w->n), into[1] = cell_of(w, i);
        EACH(k, m) into[2 + k] = knot(w, i)[1 + k];
        if (w->law->storage.given) EACH(k, m) out->stored[at * m + k] = knot(w, i)[1 + m + k];
        if (w->law->source.given && end) EACH(k, m) out->added[at / 2 * m + k] = w->gained[i * m + k];
    }
    w->knots = kept;
}

/* Make the second stage the knots, and write the slab. */
static void accept(March *w, double dt, double end, const double *offered, Slabs *out) {
    const int m = w->m, q = m + 1, rows = w->n + !w->law->edge_count;
    const size_t bytes = w->n * row_width(m) * sizeof(double);
    memcpy(w->spare, w->knots, bytes);
    EACH(i, w->n) {
        double *row = knot(w, i);
        memcpy(row, w->second + i * q, q * sizeof *row), row[q + m] = (row[0] - w->first[i * q]) / ((1 - GAMMA) * dt);
        EACH(k, m) row[q + k] = w->stored[i * m + k];
    }
    write_spare(w, out, 0);
    EACH(k, m) w->totals[k] += w->through[k] - w->through[m + k];
    if (w->law->source.given) EACH(j, w->n * m) w->totals[j % m] += w->gained[j];
    const double before[2] = {w->waiting[0], w->waiting[1]};
    EACH(side, 2 * (m == 1 && !w->law->ring)) w->waiting[side] += offered[side] - (1 - 2 * side) * w->through[side];
    keep_totals(w), hold_stored(w);
    memcpy(w->spare, w->knots, bytes), write_spare(w, out, 1);
    memcpy(out->crossed + out->slab_count * 2 * m, w->through, 2 * m * sizeof(double));
    out->slabs[out->slab_count++] = (Slab){w->t, end, rows, w->steps, w->first_loss, w->last_loss,
                                           {before[0], before[1]}, {w->waiting[0], w->waiting[1]}};
    out->row_count += rows, w->t = end;
    double laps = w->law->edge_count ? 0 : trunc(w->knots[0]); /* whole laps of a ring are taken off, since they would cost digits */
    EACH(i, w->n * (laps != 0)) knot(w, i)[0] -= laps;
}

/* Whether the law itself has no solution from here on. */
static Status fault(March *w) {
    const int m = w->m;
    EACH(j, w->n * m) if (fabs(w->value[j]) > HUGE_VALUE) return w->standing.place = w->place[j / m], BLOWN_UP;
    EACH(end, 2 * (m == 1 && !w->law->ring && !w->law->diffusion.given)) if (w->law->sides[end].wall) {
        int i = end * (w->n - 1);
        const double own = held_back(w, end, w->value[i]);
        while (fabs(w->place[i] - end) < least(BESIDE_WALL * w->thin, WIDEST)) i += 1 - 2 * end;
        if (least(own, held_back(w, end, w->value[i])) > HELD_BACK + SMEAR * w->accuracy) return w->standing.place = end, BLOCKED;
    }
    return PAUSED;
}

/* Keep up with the solution's range. A field that outgrows its size or its range is measured by what it has become, or a
 * blow-up would take slabs without end. For that, a value counts only if its cell holds more than the allowance. */
static void follow_range(March *w) {
    const int m = w->m;
    EACH(k, m) {
        double mean = 0, size = 0;
        EACH(i, w->n) mean += w->cell[i] * w->value[i * m + k];
        double low = mean, high = mean, all_low = mean, all_high = mean;
        EACH(i, w->n) {
            double u = w->value[i * m + k], off = w->cell[i] * fabs(u - mean);
            if (off > w->allowance * w->sizes[k]) low = least(low, u), high = most(high, u);
            all_low = least(all_low, u), all_high = most(all_high, u), size += off / 2;
        }
        if (w->t == 0) w->first_means[k] = mean;
        const double drift = fabs(mean - w->first_means[k]), range = most(high - low, drift);
        if (range > OUTGROWN * w->ranges[k]) w->ranges[k] = range;
        if ((size = most(size, drift * w->accuracy)) > OUTGROWN * w->sizes[k]) w->sizes[k] = size;
        w->present[k] = least(most(all_high - all_low, w->sizes[k]), w->ranges[k]);
    }
}

/* Try one slab. Whether it is kept or not, the knots and `dt` are then those for the next try. */
static void try_slab(March *w, Slabs *out) {
    const double left = w->until - w->t, end = w->dt * 1.05 < left ? w->t + least(w->dt, left / 2) : w->until, dt = end - w->t;
    double offered[2];
    if (!(dt > 0) || w->failures > MOST_FAILURES) {
        w->standing.status = w->trouble ? w->trouble : STALLED;
        return;
    }
    int steps = train_slab(w, dt, offered);
    double error = steps ? slab_error(w) : NAN, strain = 0, shrunk = 1, stretched = 1;
    if (!(error <= REJECT)) {
        w->dt = dt * (steps ? most(0.2, 0.9 / sqrt(error)) : 1.0 / 3);
        w->failures += dt < CRAWL * (w->law->stops.at[w->law->stops.count - 1] - w->t) && !steps, w->growth = steps ? w->growth : 1;
        return;
    }
    find_errors(w, w->second, w->m + 1);
    if (split_above(w, REDO * w->allowance)) { /* the solution has come to bend more than these knots can show */
        hold_stored(w);
        return;
    }
    if (w->standing.status || (w->standing.status = fault(w))) return;
    EACH(g, w->n) if (w->edge[g] < 0) shrunk = most(shrunk, w->first_gap[g] / w->gap[g]), stretched = most(stretched, w->gap[g] / w->first_gap[g]);
    strain = log(most(shrunk, stretched));
    follow_range(w), accept(w, dt, end, offered, out);
    double growth = least(steps < SLOW_STEPS ? w->growth : 1, least(0.9 / sqrt(error), most(0.5, STRAIN / strain)));
    w->dt = growth < 1 ? dt * growth : most(least(w->dt, GROWTH * dt), dt * growth);
    w->failures = most(0, w->failures - FORGIVEN), w->growth = least(GROWTH, w->growth * RECOVERY);
    replant(w), hold_stored(w);
    if (end < w->until) return;
    if (++w->stop == w->law->stops.count) {
        w->standing.status = FINISHED;
        return;
    }
    double earlier = w->since;
    w->since = w->until, w->until = w->law->stops.at[w->stop];
    meet_jumps(w, earlier);
}

Standing advance(March *w, double work, Slabs *out) {
    if (!w->n) place_first_knots(w), meet_jumps(w, 0);
    while (w->standing.status == PAUSED && w->standing.work < work && out->slab_count < out->slab_room &&
           out->row_count + w->n < out->row_room)
        try_slab(w, out);
    w->standing.time = w->t, w->standing.knots = w->n;
    return w->standing;
}
