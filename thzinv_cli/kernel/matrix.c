/* For matrix.py: the product of each shot's row with a fixed matrix. */
#include "matrix.h"

KERNEL(product) {
    Count rows = width(call);
    V *x = input(call, rows);
    Matrix by = matrix(call, rows, width(call));
    V *result = output(call, by.columns);
    while (next_shots(call)) multiply(x, &by, result);
}
