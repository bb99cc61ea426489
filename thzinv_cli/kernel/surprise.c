/* For inference/solvers/surprise.py: the log Bayes factor of each candidate at each amplitude, or only the largest. */
#include "matrix.h"

/* The filters of a candidate. */
#define RANK 8

KERNEL(evidence) {
    Count bins = width(call);
    V *force = input(call, bins), *probe = input(call, bins);
    Count values = width(call);
    V *fields = input(call, values);
    Matrix maps = matrix(call, values, width(call)), probe_filters = matrix(call, bins, width(call));
    Matrix field_filters = matrix(call, maps.columns, width(call));
    Count filters = probe_filters.columns + field_filters.columns, amplitudes = number(call);
    Count tried = filters / RANK * amplitudes;
    const float *rewards = constants(call, tried * RANK), *penalties = constants(call, tried);
    Count wanted = width(call);
    V *each = output(call, wanted), *strongest = output(call, 1);
    require(call, bins && values % bins == 0 && filters % RANK == 0 && (wanted == 0 || wanted == tried));
    V *by_probe = scratch(call, bins), *pull = scratch(call, maps.columns), *matches = scratch(call, filters);
    while (next_shots(call)) {
        EACH(b, bins) {
            V power = all(0), factor = 2 * force[b] * probe[b];
            for (Count at = b; at < values; at += bins) power += fields[at] * fields[at], fields[at] *= factor;
            by_probe[b] = force[b] * power;
        }
        multiply(by_probe, &probe_filters, matches);
        multiply(fields, &maps, pull);
        multiply(pull, &field_filters, matches + probe_filters.columns);
        V best = all(-__builtin_inff());
        EACH(candidate, filters / RANK) {
            V squares[RANK], own_best = all(-__builtin_inff());
            EACH(i, RANK) squares[i] = matches[candidate * RANK + i] * matches[candidate * RANK + i];
            for (Count at = candidate * amplitudes; at < (candidate + 1) * amplitudes; at++) {
                V sum = all(-penalties[at]);
                EACH(i, RANK) sum += rewards[at * RANK + i] * squares[i];
                own_best = at_least(sum, own_best);
                if (wanted) each[at] = sum;
            }
            best = larger(best, own_best);
        }
        *strongest = best;
    }
}
