/* For `DelaySearch` in inference/pooled_fit.py: the best of the delays that are tried, and the scale at it. */
#include "matrix.h"

/* For a scale of μ ± σ that is integrated out: μ/σ², and the least match that counts. For each delay, 1 over the
 * scale's posterior precision, and the part of the log-likelihood that is the same for all shots, with the prior's odds.
 */
typedef struct { float prior, least; const float *inverse, *constant; } Scales;

/* A shot's scale is of the likeliest of so many kinds. */
enum { KINDS = 3 };

INLINE Scales scales(Call *call, Count n) {
    float prior = number(call), least = number(call);
    const float *inverse = constants(call, n);
    return (Scales){prior, least, inverse, constants(call, n)};
}

INLINE V scale_at(Scales s, V match, Count i) { return (at_least(match, all(s.least)) + s.prior) * s.inverse[i]; }

INLINE V log_likelihood(Scales s, V match, Count i) {
    match = at_least(match, all(s.least));
    return match * (match + 2 * s.prior) * (s.inverse[i] / 2) + s.constant[i];
}

INLINE V highest(const V *values, Count n) {
    V found = all(-__builtin_inff());
    EACH(i, n) found = at_least(found, values[i]);
    return found;
}

/* What the shot's other unknowns explain is taken from its data, so that a filter reaches only the pulse's own bins.
 * The first n filters are tried. `matches` are the best of those, and the best of any further ones.
 */
KERNEL(delay_search) {
    Count bins = width(call);
    V *ratio = input(call, bins);
    const float *level = constants(call, bins), *weight = constants(call, bins);
    Matrix others = matrix(call, bins, width(call)), explained = matrix(call, others.columns, bins);
    Matrix filters = matrix(call, bins, width(call));
    Count n = width(call);
    const float *delays = constants(call, n), *log_prior = constants(call, n), *norms = constants(call, n);
    float spacing = number(call);
    Scales kinds[KINDS];
    EACH(kind, KINDS) kinds[kind] = scales(call, n);
    V *placing = output(call, 2), *matches = output(call, 2), *match = scratch(call, filters.columns);
    V *value = scratch(call, n), *scale = scratch(call, n);
    V *amounts = scratch(call, others.columns), *taken = scratch(call, bins);
    require(call, n <= filters.columns);
    while (next_shots(call)) {
        EACH(b, bins) ratio[b] = (ratio[b] - level[b]) * weight[b];
        multiply(ratio, &others, amounts);
        multiply(amounts, &explained, taken);
        EACH(b, bins) ratio[b] -= taken[b];
        multiply(ratio, &filters, match);
        V best = all(-__builtin_inff());
        matches[0] = highest(match, n), matches[1] = highest(match + n, filters.columns - n);
        EACH(i, n) {
            V own = match[i] * norms[i];
            value[i] = log_likelihood(kinds[0], own, i), scale[i] = scale_at(kinds[0], own, i);
            for (int kind = 1; kind < KINDS; kind++) {
                V other = log_likelihood(kinds[kind], own, i);
                scale[i] = pick(other > value[i], scale_at(kinds[kind], own, i), scale[i]);
                value[i] = at_least(value[i], other);
            }
        }
        placing[0] = all(1), placing[1] = all(0);
        EACH(i, n) {
            /* Each local maximum is raised to its parabola's top. */
            V before = value[i ? i - 1 : i], after = value[i + 1 < n ? i + 1 : i];
            Mask peak = (value[i] > before) & (value[i] > after);
            V shift = pick(peak, (after - before) / (2 * ((value[i] - before) + (value[i] - after))), all(0));
            V height = value[i] + shift * (after - before) / 4 + log_prior[i];
            Mask better = height > best;
            best = pick(better, height, best), placing[0] = pick(better, scale[i], placing[0]);
            placing[1] = pick(better, delays[i] + shift * spacing, placing[1]);
        }
    }
}
