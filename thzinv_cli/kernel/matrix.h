/* Products with a matrix that matrix.py has packed. */
#pragma once
#include "call.h"

#define PANEL 8
/* So many sums fill half of the registers. */
#if defined(__AVX2__) || defined(__aarch64__)
#define HELD (64 / LANES)
#else
#define HELD (32 / LANES)
#endif

/* Each panel of columns has the entries up to its end. An entry is a `row` and PANEL `values`. */
typedef struct { Count rows, columns; const int32_t *ends, *row; const float *values; } Matrix;

INLINE Matrix matrix(Call *call, Count rows, Count columns) {
    Argument next = peek(call);
    require(call, next.rows == rows && next.columns == columns && next.entries >= 0);
    call->taken++;
    if (call->misfit) return (Matrix){0};
    const int32_t *ends = (const int32_t *)(uintptr_t)next.address, *row = ends + (columns + PANEL - 1) / PANEL;
    return (Matrix){rows, columns, ends, row, (const float *)(row + next.entries)};
}

/* result = x @ matrix */
static __attribute__((unused)) void multiply(const V *x, const Matrix *matrix, V *restrict result) {
    for (Count first = 0; first < matrix->columns; first += HELD) {
        Count panel = first / PANEL, start = panel ? matrix->ends[panel - 1] : 0;
        const int32_t *row = matrix->row + start, *end = matrix->row + matrix->ends[panel];
        V sums[HELD];
#pragma GCC unroll 8
        EACH(i, HELD) sums[i] = all(0);
        for (const float *values = matrix->values + PANEL * start + first % PANEL; row < end; row++, values += PANEL) {
#pragma GCC unroll 8
            EACH(i, HELD) sums[i] += x[*row] * values[i];
        }
#pragma GCC unroll 8
        EACH(i, HELD) if (first + i < matrix->columns) result[first + i] = sums[i];
    }
}
