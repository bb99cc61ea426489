/* The model of inference/block_model.py, and its derivatives. Its arguments are `BlockModel.packed`. */
#pragma once
#include "matrix.h"

enum { SCALE, DELAY, PLACING };
/* The terms of the pulse's Taylor series in the delay. */
#define TERMS 4

typedef struct {
    Count size, rank, shapes, free, waveforms, cosines, bins, values;
    Argument series;
    float spacing_ps, mean_scale;
    const float *jitter, *level;
    Matrix maps, modes, to_amounts, to_modes, mimicked, unmimicked, covariance;
    /* The point at which it was last placed and evaluated. */
    V *amounts, *tangents, *fields, *probe, *power;
    V *terms, *spare_amounts, *spare_fields;
} Model;

/* A Hessian in the scale and the delay. */
typedef struct { V scale, mixed, delay; } Curvature;

INLINE Model model(Call *call) {
    Model m = {.size = number(call)};
    m.rank = number(call), m.shapes = width(call) / TERMS, m.series = table(call, TERMS * m.shapes);
    m.spacing_ps = number(call), m.mean_scale = number(call), m.jitter = constants(call, PLACING);
    m.bins = width(call), m.level = constants(call, m.bins);
    m.waveforms = peek(call).rows, m.values = width(call);
    m.free = m.shapes + m.rank - PLACING, m.cosines = m.waveforms - m.free - 1;
    require(call, m.series.rows % 2 && m.rank >= PLACING && m.cosines >= 0 && m.bins && m.values % m.bins == 0);
    require(call, m.values >= 2 * m.bins);
    m.maps = matrix(call, m.waveforms, m.values), m.to_amounts = matrix(call, m.values, m.free);
    m.modes = matrix(call, m.size - m.rank, m.bins), m.to_modes = matrix(call, m.bins, m.size - m.rank);
    m.mimicked = matrix(call, m.shapes, m.size - PLACING), m.unmimicked = matrix(call, m.shapes, m.shapes);
    m.covariance = matrix(call, m.size - PLACING, m.size - PLACING);
    m.amounts = scratch(call, m.waveforms), m.tangents = scratch(call, PLACING * m.shapes);
    m.fields = scratch(call, m.values), m.probe = scratch(call, m.bins), m.power = scratch(call, m.bins);
    m.terms = scratch(call, TERMS * m.shapes), m.spare_amounts = scratch(call, m.waveforms);
    m.spare_fields = scratch(call, m.values);
    return m;
}

/* The pulse's amounts, and their tangents, as in `PulseShapes.at`. */
static void place(Model *m, const V *x) {
    Count reach = m->series.rows / 2, n = m->shapes;
    V scale = m->mean_scale + x[SCALE] * m->jitter[SCALE], where = x[DELAY] * m->jitter[DELAY] / m->spacing_ps;
    where = clip(pick(where == where, where, all(0)), -reach, reach);
    V whole = nearest(where), rest = (where - whole) * m->spacing_ps;
    float *rows[LANES];
    EACH(lane, LANES) rows[lane] = row_of(m->series, reach - (Count)whole[lane]);
    exchange(rows, m->terms, TERMS * n, 0);
    EACH(k, n) {
        V value = m->terms[(TERMS - 1) * n + k], slope = all(0);
        for (Count order = TERMS - 2; order >= 0; order--) {
            slope = slope * rest + value;
            value = value * rest + m->terms[order * n + k];
        }
        m->amounts[k] = scale * value;
        m->tangents[k] = value * m->jitter[SCALE];
        m->tangents[n + k] = slope * scale * m->jitter[DELAY];
    }
}

static void evaluate(Model *m, const V *x, const V *cosines) {
    place(m, x);
    copy(m->amounts + m->shapes, x + PLACING, m->rank - PLACING);
    copy(m->amounts + m->free, cosines, m->cosines);
    m->amounts[m->waveforms - 1] = all(1);
    multiply(m->amounts, &m->maps, m->fields);
    multiply(x + m->rank, &m->modes, m->probe);
    const V *fields = m->fields;
    const float *level = m->level;
    V *restrict probe = m->probe, *restrict power = m->power;
    Count bins = m->bins, values = m->values;
    EACH(b, bins) {
        V sum = fields[b] * fields[b] + fields[bins + b] * fields[bins + b];
        for (Count at = b + 2 * bins; at < values; at += bins) sum += fields[at] * fields[at];
        probe[b] += level[b], power[b] = sum;
    }
}

/* result = J · step */
INLINE void push(Model *m, const V *step, V *restrict result) {
    Count bins = m->bins, n = m->shapes;
    EACH(k, n) m->spare_amounts[k] = step[SCALE] * m->tangents[k] + step[DELAY] * m->tangents[n + k];
    for (Count k = n; k < m->waveforms; k++) m->spare_amounts[k] = k < m->free ? step[k - n + PLACING] : all(0);
    multiply(m->spare_amounts, &m->maps, m->spare_fields);
    multiply(step + m->rank, &m->modes, result);
    EACH(b, bins) result[b] *= m->power[b];
    for (Count first = 0; first < m->values; first += bins)
        EACH(b, bins) result[b] += 2 * m->probe[b] * m->fields[first + b] * m->spare_fields[first + b];
}

/* result = Jᵀ · force. The force is used up, and so are the fields if they are given as the room to be `pulled`. */
static void pull_back(Model *m, V *force, V *pulled, V *result) {
    const V *fields = m->fields, *probe = m->probe, *power = m->power;
    Count bins = m->bins, values = m->values;
    EACH(b, bins) {
        V factor = force[b] * probe[b];
        force[b] *= power[b];
        pulled[b] = fields[b] * factor, pulled[bins + b] = fields[bins + b] * factor;
        for (Count at = b + 2 * bins; at < values; at += bins) pulled[at] = fields[at] * factor;
    }
    multiply(pulled, &m->to_amounts, m->spare_amounts);
    EACH(k, m->free) m->spare_amounts[k] *= 2;
    EACH(p, PLACING) result[p] = dot(m->tangents + p * m->shapes, m->spare_amounts, m->shapes);
    copy(result + PLACING, m->spare_amounts + m->shapes, m->rank - PLACING);
    multiply(force, &m->to_modes, result + m->rank);
}

/* Unit steps (2, size) in p and q, in which the other unknowns undo what they can; and the Hessian along them.
 * Both take each shot's own scale and delay, but the typical shot's state and weights.
 */
static Curvature placing_directions(Model *m, V *directions) {
    V along[PLACING][PLACING];
    EACH(p, PLACING) {
        V *direction = directions + p * m->size, *tangent = m->tangents + p * m->shapes;
        multiply(tangent, &m->mimicked, direction + PLACING);
        EACH(i, m->size) direction[i] = i < PLACING ? all(i == p) : -direction[i];
        multiply(tangent, &m->unmimicked, m->spare_amounts);
        EACH(q, PLACING) along[p][q] = dot(m->spare_amounts, m->tangents + q * m->shapes, m->shapes);
    }
    return (Curvature){along[SCALE][SCALE] + 1, along[SCALE][DELAY], along[DELAY][DELAY] + 1};
}

/* Turns `directions` (2, size) into independent steps of one standard deviation. The Hessian has a unit prior in it. */
static void standardise(V *directions, Count size, Curvature hessian) {
    V first = at_least(hessian.scale, all(1)), mixed = hessian.mixed / first;
    V by_scale = 1 / root(first), by_delay = 1 / root(at_least(hessian.delay - first * mixed * mixed, all(1)));
    EACH(i, size) {
        directions[size + i] = by_delay * (directions[size + i] - mixed * directions[i]);
        directions[i] *= by_scale;
    }
}
