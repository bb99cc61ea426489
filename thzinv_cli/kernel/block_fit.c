/* For inference/block_model.py, block_fit.py and solvers/block_widths.py: pooled shots' modes and errors. */
#include "block_model.h"

KERNEL(point) {
    Model m = model(call);
    V *x = input(call, m.size), *cosines = input(call, m.cosines);
    m.fields = output(call, m.values), m.probe = output(call, m.bins);
    m.amounts = output(call, m.waveforms), m.tangents = output(call, PLACING * m.shapes);
    V *ratio = output(call, m.bins);
    while (next_shots(call)) {
        evaluate(&m, x, cosines);
        EACH(b, m.bins) ratio[b] = m.power[b] * m.probe[b];
    }
}

/* step = the typical shot's inverse Hessian, with this shot's standardised `directions`, times the gradient */
static void precondition(Model *m, const V *directions, const V *gradient, V *step) {
    step[SCALE] = step[DELAY] = all(0);
    multiply(gradient + PLACING, &m->covariance, step + PLACING);
    EACH(p, PLACING) {
        V along = dot(directions + p * m->size, gradient, m->size);
        EACH(i, m->size) step[i] += along * directions[p * m->size + i];
    }
}

/* Where an iteration would go `next`, with its `gradient` and `step`. */
typedef struct { V *next, *gradient, *step; } Iterate;

INLINE Iterate iterate(Call *call, Count n) { return (Iterate){scratch(call, n), scratch(call, n), scratch(call, n)}; }

/* x = the next point, corrected by the secant through the last one */
static void accelerate(Iterate now, Iterate last, Count n, V *x) {
    V along = all(0), size = all(0);
    EACH(i, n) {
        V change = now.gradient[i] - last.gradient[i];
        along += now.step[i] * change, size += (now.step[i] - last.step[i]) * change;
    }
    V share = along / at_least(size, all(1e-12f));
    EACH(i, n) x[i] = now.next[i] - share * (now.next[i] - last.next[i]);
}

KERNEL(descend) {
    Model m = model(call);
    Count n = m.size, iterations = number(call);
    float last_step = number(call), faint = number(call), faint_tolerance = number(call);
    V *ratio = input(call, m.bins), *weight = input(call, m.bins);
    V *cosines = input(call, m.cosines), *x = input(call, n), *mode = output(call, n), *converged = output(call, 1);
    V *directions = scratch(call, PLACING * n), *force = scratch(call, m.bins);
    Iterate iterates[] = {iterate(call, n), iterate(call, n)};
    while (next_shots(call)) {
        place(&m, x);
        Curvature hessian = placing_directions(&m, directions);
        standardise(directions, n, hessian);
        V tolerance = pick(hessian.delay < faint, all(faint_tolerance), all(last_step));
        copy(mode, x, n);
        *converged = all(0);
        Mask going = ~(Mask){0};
        for (Count count = 0; count < iterations && any(going); count++) {
            Iterate now = iterates[count % 2];
            evaluate(&m, x, cosines);
            EACH(b, m.bins) force[b] = (m.power[b] * m.probe[b] - ratio[b]) * weight[b] * weight[b];
            pull_back(&m, force, m.fields, now.gradient);
            EACH(i, n) now.gradient[i] += x[i];
            precondition(&m, directions, now.gradient, now.step);
            Mask done = going & (dot(now.step, now.gradient, n) < tolerance);
            EACH(i, n) now.next[i] = x[i] - now.step[i], mode[i] = pick(done, now.next[i], mode[i]);
            *converged = pick(done, all(1), *converged);
            going &= ~done;
            if (count) accelerate(now, iterates[1 - count % 2], n, x);
            else copy(x, now.next, n);
        }
    }
}

KERNEL(placing_errors) {
    Model m = model(call);
    Count n = m.size, others = n - PLACING;
    V *x = input(call, n), *cosines = input(call, m.cosines), *weight = input(call, m.bins);
    V *directions = output(call, PLACING * n), *share = output(call, 1);
    V *gradients = scratch(call, PLACING * n), *steps = scratch(call, PLACING * others), *force = scratch(call, m.bins);
    while (next_shots(call)) {
        evaluate(&m, x, cosines);
        placing_directions(&m, directions);
        EACH(p, PLACING) {
            push(&m, directions + p * n, force);
            EACH(b, m.bins) force[b] *= weight[b] * weight[b];
            pull_back(&m, force, m.spare_fields, gradients + p * n);
            EACH(i, n) gradients[p * n + i] += directions[p * n + i];
            multiply(gradients + p * n + PLACING, &m.covariance, steps + p * others);
        }
        V gained[PLACING][PLACING], hessian[PLACING][PLACING];
        EACH(p, PLACING) EACH(q, PLACING) {
            gained[p][q] = dot(steps + p * others, gradients + q * n + PLACING, others);
            hessian[p][q] = dot(directions + p * n, gradients + q * n, n) - gained[p][q];
        }
        *share = all(0);
        EACH(p, PLACING) {
            EACH(i, others) directions[p * n + PLACING + i] -= steps[p * others + i];
            *share = larger(*share, gained[p][p] / at_least(hessian[p][p], all(1)));
        }
        standardise(directions, n, (Curvature){hessian[SCALE][SCALE], hessian[SCALE][DELAY], hessian[DELAY][DELAY]});
    }
}
