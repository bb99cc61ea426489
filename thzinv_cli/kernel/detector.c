/* For optics/detector.py: a record's sums over bins, and the few numbers that show whether it needs screening. */
#include "matrix.h"

KERNEL(survey) {
    Count pixels = width(call);
    V *counts = input(call, pixels);
    const float *dark = constants(call, pixels), *bright = constants(call, pixels);
    /* 1 over the mean probe, and over the limit on the step from the last lit pixel. Both are 0 where it is unlit. */
    const float *per_mean = constants(call, pixels), *per_limit = constants(call, pixels);
    Matrix summing = matrix(call, pixels, width(call));
    V *sums = output(call, summing.columns), *found = output(call, 4);
    while (next_shots(call)) {
        V top = all(-__builtin_inff()), ties = all(0), light = all(0), square = all(0), step = all(0), last = all(0);
        EACH(p, pixels) if (bright[p] != 0) top = at_least(top, counts[p]);
        EACH(p, pixels) {
            if (bright[p] != 0) ties += pick(counts[p] == top, all(1), all(0));
            if (per_mean[p] == 0) continue;
            V own = counts[p] -= dark[p], ratio = own * per_mean[p];
            light += own, square += own * own;
            step = at_least(step, magnitude(ratio - last) * per_limit[p]), last = ratio;
        }
        multiply(counts, &summing, sums);
        found[0] = square, found[1] = light, found[2] = ties, found[3] = step;
    }
}
