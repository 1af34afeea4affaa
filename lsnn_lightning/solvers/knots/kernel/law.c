/* The law at one point, in the solver's units. */
#include "law.h"

/* Keep all later evaluations just inside these times, so that a step which ends on a jump in t never sees past it. */
static inline void use_times(Law *law, double from, double to) {
    law->early = from + law->moment, law->late = most(law->early, to - law->moment);
}

/* A program at a point that is given in the solver's units. The result is in the user's. */
static inline Dual evaluate(const Law *law, const Program *program, double u, double x, double t) {
    if (!program->length && program->result > 2) return fixed(program->constants[program->result - 3]);
    t = clamp(t, law->early, law->late);
    return run(program, law->offset + law->amplitude * u, law->origin + law->length * x, law->duration * t);
}

/* A characteristic may be followed a little past its region, where a formula need not have a value. */
static inline Dual in_region(const Law *law, const Region *region, const Program *program, double u, double x, double t) {
    Dual found = evaluate(law, program, u, x, t);
    if (isfinite(found.value) && isfinite(found.by_x)) return found;
    double inset = SLIVER * (region->upper - region->lower);
    return evaluate(law, program, u, clamp(x, region->lower + inset, region->upper - inset), t);
}

/* f, ∂f/∂u and ∂f/∂x. Beyond the u at which f ends, it goes on along its tangent. Where its slope is infinite, a
 * short chord stands in. */
static inline Flux flux_at(const Law *law, const Region *region, double u, double x, double t) {
    double inside = clamp(u, region->flux_range[0], region->flux_range[1]);
    Dual found = in_region(law, region, &region->flux, inside, x, t);
    if (inside != u || !isfinite(found.by_u)) {
        double step = most(SLIVER, law->fuzz) * (inside + SLIVER < region->flux_range[1] ? 1 : -1);
        Dual near = in_region(law, region, &region->flux, inside + step, x, t);
        if (!isfinite(found.by_u)) found.by_u = (near.value - found.value) / (step * law->amplitude);
        found.value += found.by_u * law->amplitude * (u - inside);
    }
    return (Flux){found.value * law->flux_unit, found.by_u * law->speed_unit, found.by_x * law->source_unit};
}

/* s(u, x, t). Beyond the u at which it ends, it keeps its last value. */
static inline double source_at(const Law *law, const Region *region, double u, double x, double t) {
    u = clamp(u, region->source_range[0], region->source_range[1]);
    return in_region(law, region, &region->source, u, x, t).value * law->source_unit;
}

/* The value that is given outside a side. */
static inline double given_at(const Law *law, const Edge *edge, double x, double t) {
    return (evaluate(law, &edge->given, 0, x, t).value - law->offset) / law->amplitude;
}

/* The flow that is offered at a side, inward. */
static inline double flow_at(const Law *law, const Edge *edge, double t) { return evaluate(law, &edge->given, 0, 0, t).value * law->flux_unit; }

/* A value this near to u may be on either side of it. Far beyond the data, it grows with the rounding of u. */
static inline double fuzz_at(const Law *law, double u) { return law->fuzz * most(1, fabs(u)); }

/* The level on which u lies, or NaN. */
static inline double level_at(const Law *law, const Region *region, double u) {
    if (!region->levels.count) return NAN;
    double level = next_in(region->levels, u - fuzz_at(law, u), 1);
    return level <= u + fuzz_at(law, u) ? level : NAN;
}

/* Whether no level lies between a and b, or near to either. */
static inline int is_clear(const Law *law, const Region *region, double a, double b) {
    double low = least(a, b), high = most(a, b);
    return !region->levels.count || next_in(region->levels, low - fuzz_at(law, low), 1) > high + fuzz_at(law, high);
}

/* The level nearest to the middle of a and b, if there is one clear between them, or NaN. */
static double level_between(const Law *law, const Region *region, double a, double b) {
    double middle = (a + b) / 2, above = next_in(region->levels, middle, 1);
    double below = next_in(region->levels, above, -1);
    double level = above - middle < middle - below ? above : below;
    return least(level - least(a, b), most(a, b) - level) > 2 * fuzz_at(law, level) ? level : NAN;
}

/* u itself or, if it lies on a level, a value just off it in the direction `way`. */
static inline double leaning(const Law *law, const Region *region, double u, int way) {
    double level = level_at(law, region, u);
    return isnan(level) ? u : level + 2 * way * fuzz_at(law, level);
}

/* The flux with the one-sided slope in the direction `way`. */
static inline Flux flux_toward(const Law *law, const Region *region, double u, int way, double x, double t) {
    double off = leaning(law, region, u, way);
    Flux flux = flux_at(law, region, off, x, t);
    if (off != u) flux.f = flux_at(law, region, u, x, t).f;
    return flux;
}

/* On a level the source may take any value between its two limits (Filippov), so u can rest there. */
static inline Span sources(const Law *law, const Region *region, double u, double x, double t) {
    if (!region->has_source) return (Span){0, 0};
    double below = leaning(law, region, u, -1), a = source_at(law, region, below, x, t);
    double b = below == u ? a : source_at(law, region, leaning(law, region, u, 1), x, t);
    return a < b ? (Span){a, b} : (Span){b, a};
}

/* The values between two levels that hold u, or that begin at u in the direction `way`. */
static Span band_of(const Law *law, const Region *region, double u, int way) {
    double off = leaning(law, region, u, way);
    if (!way && !isnan(level_at(law, region, u))) return (Span){off, off};
    double above = next_in(region->levels, off, 1);
    return (Span){next_in(region->levels, above, -1), above};
}

/* The value nearest to u at which the law is that of a band. */
static inline double in_band(const Law *law, Span band, double u) {
    double off = 2 * fuzz_at(law, u);
    return band.low < band.high ? clamp(u, band.low + off, band.high - off) : band.low;
}

/* A characteristic's x′ = ∂f/∂u and u′ = s − ∂f/∂x, under the branch of the law that holds in `band`. */
static inline Motion motion(const Law *law, const Region *region, Span band, double u, double x, double t) {
    double inside = in_band(law, band, u);
    Flux flux = flux_at(law, region, inside, x, t);
    Span source = sources(law, region, inside, x, t);
    double growth = clamp(flux.by_x, source.low, source.high) - flux.by_x;
    return (Motion){flux.speed, inside != u && fabs(growth) < FAINT ? 0 : growth}; /* or keeping off a level would move u */
}
