/* The law in the solver's units. `binding.py` mirrors these structures, and `regions.py` fills them. */

typedef struct { int64_t count; const double *at; } List; /* rising */

/* A stretch of x in which the flux and the source are smooth in x. */
typedef struct {
    Program flux, source;
    int64_t has_source;
    int64_t uniform; /* no source, and no x in the flux: values stay the same along characteristics */
    int64_t varies;  /* the flux or the source depends on x */
    int64_t rough;   /* something jumps or bends along a curve that no list below holds */
    double lower, upper;
    double flux_range[2], source_range[2]; /* the values of u at which each can be evaluated */
    List levels; /* the u at which the flux has a kink, or the source a kink or a jump */
    List turns;  /* the levels and the flux's inflections: its slope is monotone in between */
    List places, times; /* the law is smooth between these, and close to a polynomial of low degree */
    int64_t curve_count;
    const Program *curves; /* of x and t: the law switches where one of these is zero */
} Region;

enum { CONTINUOUS, ONE_MAXIMUM, ONE_MINIMUM, GIVEN, OUTFLOW, WALL };

/* Where two regions meet, or the domain ends. */
typedef struct {
    int64_t rule;
    double range[2]; /* the values of u on which the fluxes have their one extremum */
    Program given;
    List times;
} Edge;

typedef struct {
    int64_t count, periodic;
    const Region *regions;
    const Edge *edges; /* one more than regions */
    double origin, length, duration, offset, amplitude; /* the user's units */
    double t_end;
    double fuzz, moment; /* a value this near to a level, or a time to a break, may be on either side of it */
    double flux_unit, speed_unit, source_unit; /* factors from the user's units */
    double early, late;  /* the times in use, which keep clear of the breaks before and after */
} Law;

typedef struct { double f, speed, by_x; } Flux;
typedef struct { double low, high; } Span;
typedef struct { double speed, growth; } Motion;

static inline void use_times(Law *law, double from, double to) {
    law->early = from + law->moment, law->late = most(law->early, to - law->moment);
}

static inline Dual evaluate(const Law *law, const Program *program, double u, double x, double t) {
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

/* Where the flux ends it goes straight on, and where its slope is infinite a short chord stands in. */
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

static inline double source_at(const Law *law, const Region *region, double u, double x, double t) {
    u = clamp(u, region->source_range[0], region->source_range[1]);
    return in_region(law, region, &region->source, u, x, t).value * law->source_unit;
}

static inline double given_at(const Law *law, const Edge *edge, double x, double t) {
    return (evaluate(law, &edge->given, 0, x, t).value - law->offset) / law->amplitude;
}

/* The first value of a list above z, or below it if `way` is negative. Infinite if there is none. */
static inline double next_in(List list, double z, int way) {
    int64_t i = rank(list.at, list.count, z);
    if (way > 0) return i < list.count ? list.at[i] : INFINITY;
    if (i && list.at[i - 1] == z) i--;
    return i ? list.at[i - 1] : -INFINITY;
}

static inline int64_t count_between(List list, double a, double b) {
    return list.count ? rank(list.at, list.count, most(a, b)) - rank(list.at, list.count, least(a, b)) : 0;
}

/* The level on which u lies, or NaN. */
static inline double level_at(const Law *law, const Region *region, double u) {
    if (!region->levels.count) return NAN;
    double level = next_in(region->levels, u - law->fuzz, 1);
    return level <= u + law->fuzz ? level : NAN;
}

/* Whether no level lies between a and b, or near to either. */
static inline int is_clear(const Law *law, const Region *region, double a, double b) {
    return !region->levels.count || next_in(region->levels, least(a, b) - law->fuzz, 1) > most(a, b) + law->fuzz;
}

/* The level nearest to the middle of a and b, if there is one clear between them, or NaN. */
static double level_between(const Law *law, const Region *region, double a, double b) {
    double middle = (a + b) / 2, above = next_in(region->levels, middle, 1);
    double below = next_in(region->levels, above, -1);
    double level = above - middle < middle - below ? above : below;
    return fabs(level - middle) < fabs(b - a) / 2 - 2 * law->fuzz ? level : NAN;
}

/* u itself or, if it lies on a level, a value just off it in the direction `way`. */
static inline double leaning(const Law *law, const Region *region, double u, int way) {
    double level = level_at(law, region, u);
    return isnan(level) ? u : level + 2 * way * law->fuzz;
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

/* x′ and u′ of a characteristic, under the branch of the law that holds in `band`. */
static inline Motion motion(const Law *law, const Region *region, Span band, double u, double x, double t) {
    double inside = band.low < band.high ? clamp(u, band.low + 2 * law->fuzz, band.high - 2 * law->fuzz) : band.low;
    Flux flux = flux_at(law, region, inside, x, t);
    Span source = sources(law, region, inside, x, t);
    double growth = clamp(flux.by_x, source.low, source.high) - flux.by_x;
    return (Motion){flux.speed, inside != u && fabs(growth) < FAINT ? 0 : growth}; /* or keeping off a level would move u */
}
