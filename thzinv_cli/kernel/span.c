/* For inference/bands/span.py: the waveforms and spectra of pooled shots, with all their doubts added up. */
#include "matrix.h"

/* An error, like a waveform, is T values, then the F real parts and the F imaginary parts of its spectrum. */
typedef struct { V *variance, *real, *imag, *cross; } Spread;

INLINE Spread spread(Call *call, Count times, Count n, int is_output) {
    V *variance = port(call, times, is_output), *real = port(call, n, is_output), *imag = port(call, n, is_output);
    return (Spread){variance, real, imag, port(call, n, is_output)};
}

static void add_error(Spread to, const V *error, Count times, Count n) {
    EACH(t, times) to.variance[t] += error[t] * error[t];
    EACH(f, n) {
        V re = error[times + f], im = error[times + n + f];
        to.real[f] += re * re, to.imag[f] += im * im, to.cross[f] += re * im;
    }
}

KERNEL(reported) {
    Count times = number(call), n = number(call), each = times + 2 * n, waveforms = peek(call).rows;
    Matrix values = matrix(call, waveforms, each), timing = matrix(call, waveforms, width(call));
    Matrix shapes = matrix(call, waveforms, width(call));
    Matrix forms = matrix(call, shapes.columns * (shapes.columns + 1) / 2 + 1, each + n);
    V *amounts = input(call, waveforms), *errors = input(call, 2 * waveforms), *not_own = input(call, 4);
    Spread given = spread(call, times, n, 0), inherited = spread(call, times, n, 0);
    V *inherited_own = input(call, times);
    V *modulation = output(call, times), *spectrum = output(call, 2 * n), *own = output(call, times);
    Spread total = spread(call, times, n, 1);
    V *found = scratch(call, 2 * each + timing.columns), *sizes = scratch(call, shapes.columns);
    V *products = scratch(call, forms.rows);
    require(call, each > 0 && timing.columns % each == 0);
    while (next_shots(call)) {
        multiply(amounts, &values, found);
        copy(modulation, found, times);
        EACH(f, n) spectrum[2 * f] = found[times + f], spectrum[2 * f + 1] = found[times + n + f];

        multiply(amounts, &shapes, sizes);
        V *product = products;
        EACH(i, shapes.columns) for (Count j = i; j < shapes.columns; j++) *product++ = sizes[i] * sizes[j];
        *product = all(1);
        multiply(products, &forms, found);
        EACH(t, times) total.variance[t] = given.variance[t] + magnitude(found[t]);
        EACH(f, n) {
            total.real[f] = given.real[f] + inherited.real[f] + magnitude(found[times + f]);
            total.imag[f] = given.imag[f] + inherited.imag[f] + magnitude(found[times + n + f]);
            total.cross[f] = given.cross[f] + inherited.cross[f] + found[each + f];
        }

        EACH(p, 2) multiply(errors + p * waveforms, &values, found + p * each);
        multiply(amounts, &timing, found + 2 * each);
        for (Count at = 0; at < 2 * each + timing.columns; at += each) add_error(total, found + at, times, n);
        EACH(t, times) {
            V one = not_own[0] * found[t] + not_own[2] * found[each + t];
            V other = not_own[1] * found[t] + not_own[3] * found[each + t];
            own[t] = total.variance[t] - one * one - other * other + inherited_own[t];
            total.variance[t] += inherited.variance[t];
        }
    }
}
