/* Between NumPy's rows, one for each shot, and vectors that have a lane for each. */
#pragma once
#include "lanes.h"

typedef float Eight __attribute__((vector_size(32), aligned(4), may_alias));

/* Eight numbers from the column `first` of each of eight rows `from` become the columns of eight rows `to`. */
INLINE void transpose(float *const *from, Count first, float *const *to, Count to_first) {
    Eight a[8], b[8];
    EACH(i, 8) a[i] = *(Eight *)(from[i] + first);
    EACH(i, 4) {
        b[2 * i] = __builtin_shufflevector(a[2 * i], a[2 * i + 1], 0, 8, 1, 9, 4, 12, 5, 13);
        b[2 * i + 1] = __builtin_shufflevector(a[2 * i], a[2 * i + 1], 2, 10, 3, 11, 6, 14, 7, 15);
    }
    EACH(i, 4) {
        Count one = i / 2 * 4 + i % 2;
        a[2 * i] = __builtin_shufflevector(b[one], b[one + 2], 0, 1, 8, 9, 4, 5, 12, 13);
        a[2 * i + 1] = __builtin_shufflevector(b[one], b[one + 2], 2, 3, 10, 11, 6, 7, 14, 15);
    }
    EACH(i, 4) {
        *(Eight *)(to[i] + to_first) = __builtin_shufflevector(a[i], a[i + 4], 0, 1, 2, 3, 8, 9, 10, 11);
        *(Eight *)(to[i + 4] + to_first) = __builtin_shufflevector(a[i], a[i + 4], 4, 5, 6, 7, 12, 13, 14, 15);
    }
}

/* `n` numbers of each of LANES `rows`, into `vectors` or `back` from them. */
INLINE void exchange(float *const *rows, V *vectors, Count n, int back) {
    if (n < 8) {
        EACH(i, n) EACH(lane, LANES) {
            if (back) rows[lane][i] = vectors[i][lane];
            else vectors[i][lane] = rows[lane][i];
        }
        return;
    }
    EACH(group, LANES / 8) {
        float *own[8], *lanes[8];
        EACH(i, 8) own[i] = rows[8 * group + i], lanes[i] = (float *)(vectors + i) + 8 * group;
        EACH(step, (n + 7) / 8) {
            Count first = 8 * step < n - 8 ? 8 * step : n - 8;
            if (back) transpose(lanes, LANES * first, own, first);
            else transpose(own, first, lanes, LANES * first);
        }
    }
}
