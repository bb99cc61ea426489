/* For inference/bands/spectral.py: credible bands of the amplitude and the phase of a complex Gaussian. */

/* Each step here waits for the one before, so it takes more shots to keep the processor busy. */
#define LONG_CHAINS
#include "call.h"

/* A logarithm that single precision can still tell from zero. */
#define SMALLEST_LOG 3e-7f

/* In units of the total spread: the variances `wide` and `narrow` on the covariance's principal axes, and the
 * estimate's squares `first` and `second` on those.
 */
typedef struct { V wide, narrow, first, second; } Ellipse;

/* The modulus's quantile at the signed z, from the modified signed root r* = r + log(q/r)/r of Barndorff-Nielsen.
 *
 * The squared modulus's saddlepoint s is one Newton step from its Gaussian value. The unknown is p = 1 / (1 − 2s·wide),
 * which is positive for every admissible s; its logarithm is stepped.
 */
INLINE V modulus_limit(Ellipse e, float z) {
    float side = z > 0 ? 1 : -1;
    V inverse = 1 / e.wide, others = e.narrow * inverse;
    V variance = 4 * (e.first * e.wide + e.second * e.narrow) + 2 * (e.wide * e.wide + e.narrow * e.narrow);
    V reach = side * z * 2 * e.wide / root(variance);
    V start = logarithm(reach + root(1 + reach * reach)) + SMALLEST_LOG, log_p = side * start;
    for (int last = 0;; last++) {
        V p = exponential(log_p), pulled = 1 - 1 / p, s = pulled * inverse / 2, q = 1 / (1 - pulled * others);
        V by_wide = e.wide * p, by_narrow = e.narrow * q, first = e.first * p * p, second = e.second * q * q;
        V curvature = 2 * (by_wide * by_wide + by_narrow * by_narrow) + 4 * (by_wide * first + by_narrow * second);
        V deviance = 4 * s * s * (e.wide * first + e.narrow * second) + at_least(p + q - 2 - logarithm(p * q), all(0));
        V signed_root = side * root(deviance), along_s = signed_root / s;
        V miss = (z - signed_root + logarithm(along_s * along_s / curvature) / (2 * signed_root)) * along_s;
        if (last) return root(at_least(by_wide + first + by_narrow + second + miss, all(0)));
        V moved = log_p + clip(2 * miss * by_wide / curvature, -1, 1);
        log_p = side * at_least(side * moved, 0.2f * start + SMALLEST_LOG);
    }
}

KERNEL(spectral_bands) {
    float z = number(call);
    Count n = width(call);
    V *real = input(call, n), *imag = input(call, n), *cross = input(call, n), *spectrum = input(call, 2 * n);
    V *amplitude = output(call, n), *lower = output(call, n), *upper = output(call, n);
    V *phase = output(call, n), *before = output(call, n), *after = output(call, n);
    while (next_shots(call)) EACH(f, n) {
        V re = spectrum[2 * f], im = spectrum[2 * f + 1], modulus = root(re * re + im * im), turn = angle(im, re);
        V cos = pick(modulus == 0, all(1), re / modulus), sin = pick(modulus == 0, all(0), im / modulus);
        /* In units of the total spread, and on axes along and across the estimate. */
        V total = real[f] + imag[f], unit = root(total), size = modulus / unit, square = size * size;
        V along = clip((real[f] * cos * cos + imag[f] * sin * sin + 2 * cross[f] * sin * cos) / total, 1e-6f, 1);
        V across = 1 - along, mixed = ((imag[f] - real[f]) * sin * cos + cross[f] * (cos * cos - sin * sin)) / total;
        V gap = root((along - across) * (along - across) + 4 * mixed * mixed);
        V first = square * clip(0.5f + 0.5f * (along - across) / (gap + 1e-6f), 0, 1);
        Ellipse ellipse = {(1 + gap) / 2, magnitude(1 - gap) / 2, first, square - first};
        amplitude[f] = modulus, phase[f] = turn, upper[f] = at_least(modulus_limit(ellipse, z) * unit, modulus);
        lower[f] = 0 * (unit + modulus), before[f] = turn - PI, after[f] = turn + PI;

        /* Fieller's interval: the directions whose line through zero passes within z standard deviations. */
        V base = square - z * z * along, flat = z * z * (along * across - mixed * mixed);
        Mask known = (base > 0) & (along * square > flat);
        if (!any(known)) continue;
        V reach = z * root(at_least(across * square - flat, all(0)));
        lower[f] = pick(known, at_most(modulus_limit(ellipse, -z) * unit, modulus), lower[f]);
        before[f] = pick(known, turn + angle(-reach - z * z * mixed, base), before[f]);
        after[f] = pick(known, turn + angle(reach - z * z * mixed, base), after[f]);
    }
}
