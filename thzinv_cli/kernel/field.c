/* For `field_band` in inference/bands/spread.py. */
#include "call.h"

KERNEL(field_band) {
    float z = number(call);
    Count times = width(call);
    V *modulation = input(call, times), *std = input(call, times), *scale = input(call, 4);
    V *field = output(call, times), *lower = output(call, times), *upper = output(call, times);
    while (next_shots(call)) {
        V k = scale[0], doubt = scale[1] / k, outward = k / scale[2] - 1, inward = k / scale[3] - 1;
        V by_variance = z * z / (k * k) * (1 + 3 * doubt * doubt);
        EACH(t, times) {
            V value = modulation[t] / k, noise = by_variance * std[t] * std[t];
            V down = at_most(value * outward, value * inward), up = at_least(value * outward, value * inward);
            field[t] = value, lower[t] = value - root(down * down + noise), upper[t] = value + root(up * up + noise);
        }
    }
}
