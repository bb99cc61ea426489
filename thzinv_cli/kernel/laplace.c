/* For `SharedLaplace.spread` in inference/solvers/laplace.py. */
#include "matrix.h"

/* The real map, the imaginary map and the probe's modes; and the pairs of those. */
enum { PARTS = 3, PAIRS = 6 };

/* A matrix, or the two whose product it is. */
typedef struct { Count count; Matrix first, then; V *patterns; } Factors;

INLINE Factors factors(Call *call, Count rows) {
    Factors found = {.count = number(call)};
    found.then = found.first = matrix(call, rows, width(call));
    if (found.count == 2) found.then = matrix(call, found.first.columns, width(call));
    found.patterns = scratch(call, found.first.columns);
    return found;
}

INLINE void apply(const V *x, const Factors *matrix, V *result) {
    multiply(x, &matrix->first, matrix->count == 2 ? matrix->patterns : result);
    if (matrix->count == 2) multiply(matrix->patterns, &matrix->then, result);
}

KERNEL(shared_spread) {
    Count bins = width(call);
    V *weight = input(call, bins), *probe = input(call, bins);
    Count values = width(call);
    V *fields = input(call, values), *shift = input(call, 1);
    require(call, bins && values % bins == 0 && values >= 2 * bins);
    const float *typical = constants(call, PARTS * bins);
    Count times = number(call), frequencies = number(call), outputs = times + 3 * frequencies;
    Factors first = factors(call, PARTS * bins), second = factors(call, PAIRS * bins);
    require(call, first.then.columns == outputs);
    const float *by_prior = constants(call, outputs), *variances = constants(call, times + 2 * frequencies);
    const float *correlations = constants(call, frequencies);
    V *variance = output(call, times), *real = output(call, frequencies), *imag = output(call, frequencies);
    V *cross = output(call, frequencies), *largest = output(call, 1), *remoteness = output(call, 1);
    V *change = scratch(call, PARTS * bins), *pairs = scratch(call, PAIRS * bins), *relative = scratch(call, outputs);
    V *checked = scratch(call, second.then.columns);
    while (next_shots(call)) {
        Mask masked = {0};
        EACH(b, bins) {
            V power = all(0), factor = 2 * weight[b] * probe[b];
            for (Count at = b; at < values; at += bins) power += fields[at] * fields[at];
            V own[PARTS] = {fields[b] * factor, fields[bins + b] * factor, weight[b] * power};
            EACH(i, PARTS) change[i * bins + b] = own[i] -= typical[i * bins + b];
            V *pair = pairs + b;
            EACH(i, PARTS) for (Count j = i; j < PARTS; j++, pair += bins) *pair = own[i] * own[j];
            masked |= weight[b] == 0;
        }
        apply(change, &first, relative);
        apply(pairs, &second, checked);
        V most = all(0), remotest = all(0);
        EACH(i, outputs) relative[i] += *shift * by_prior[i], most = at_least(most, magnitude(relative[i]));
        EACH(i, second.then.columns) remotest = larger(remotest, checked[i]);
        *largest = pick(masked, all(__builtin_inff()), most), *remoteness = remotest;

        EACH(t, times) variance[t] = variances[t] * exponential(-clip(relative[t], -2, 2));
        EACH(f, frequencies) {
            Count re = times + f, im = re + frequencies;
            V by_real = clip(relative[re], -2, 2), by_imag = clip(relative[im], -2, 2);
            V correlation = correlations[f] * (1 + (by_real + by_imag) / 2) - clip(relative[im + frequencies], -2, 2);
            real[f] = variances[re] * exponential(-by_real), imag[f] = variances[im] * exponential(-by_imag);
            cross[f] = clip(correlation, -1, 1) * root(real[f]) * root(imag[f]);
        }
    }
}
