/* The other end of call.py. A kernel takes its arguments in order, and then works through the shots:
 *
 *     KERNEL(scaled) {
 *         Count n = width(call);
 *         V *values = input(call, n);
 *         float factor = number(call);
 *         V *result = output(call, n);
 *         while (next_shots(call)) EACH(i, n) result[i] = factor * values[i];
 *     }
 *
 * Every argument's shape is checked as it is taken. Until the loop, only numbers and shapes may be looked at.
 */
#pragma once
#include "rows.h"

#define MOST_PORTS 24
#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT __attribute__((visibility("default")))
#endif

/* A table of floats whose rows lie `stride` apart, or a packed matrix with so many `entries`. */
typedef struct { Count address, rows, columns, stride, entries; } Argument;
typedef struct { Argument table; V *vectors; int is_output; } Port;
typedef struct {
    const Argument *arguments;
    Count count, shots, room, room_bytes, taken, used_bytes, ports, started;
    int misfit;
    Port port[MOST_PORTS];
} Call;

/* It returns the bytes of room that it needs, and does nothing with fewer; or −1 if the arguments do not fit. */
#define KERNEL(name)                                                                                    \
    static void name##_body(Call *call);                                                                \
    EXPORT Count name(const Argument *arguments, Count count, Count shots, Count room, Count bytes) {   \
        Call call = {.arguments = arguments, .count = count, .shots = shots, .room_bytes = bytes};      \
        call.room = (room + sizeof(V) - 1) / sizeof(V) * sizeof(V), call.used_bytes = sizeof(V);        \
        name##_body(&call);                                                                             \
        return call.misfit ? -1 : call.used_bytes;                                                      \
    }                                                                                                   \
    static void name##_body(Call *call)

INLINE void require(Call *call, int fits) { call->misfit |= !fits; }

INLINE Argument peek(Call *call) {
    require(call, call->taken < call->count);
    return call->misfit ? (Argument){0} : call->arguments[call->taken];
}

/* The columns of the next argument. */
INLINE Count width(Call *call) { return peek(call).columns; }

INLINE Argument table(Call *call, Count columns) {
    Argument next = peek(call);
    require(call, next.columns == columns && next.entries < 0);
    call->taken++;
    return next;
}

INLINE float *row_of(Argument table, Count row) { return (float *)(uintptr_t)table.address + row * table.stride; }

/* Numbers that are the same for all shots. */
INLINE const float *constants(Call *call, Count n) {
    Argument next = table(call, n);
    require(call, next.rows == 1);
    return row_of(next, 0);
}

INLINE float number(Call *call) {
    const float *value = constants(call, 1);
    return call->misfit ? 0 : *value;
}

INLINE V *scratch(Call *call, Count n) {
    require(call, n >= 0);
    V *found = (V *)(uintptr_t)(call->room + call->used_bytes - sizeof(V));
    call->used_bytes += n * sizeof(V);
    return found;
}

INLINE V *port(Call *call, Count n, int is_output) {
    Port found = {table(call, n), scratch(call, n), is_output};
    require(call, call->ports < MOST_PORTS && (found.table.rows == call->shots || found.table.rows == 1));
    if (!call->misfit) call->port[call->ports++] = found;
    return found.vectors;
}

/* `n` numbers of each shot. A single row serves for all. */
INLINE V *input(Call *call, Count n) { return port(call, n, 0); }
INLINE V *output(Call *call, Count n) { return port(call, n, 1); }

/* Lanes beyond the last shot repeat it. */
INLINE void transfer(Call *call, int outputs, Count first) {
    for (Port *each = call->port; each < call->port + call->ports; each++) {
        if (each->is_output != outputs) continue;
        float *rows[LANES];
        Count last = each->table.rows - 1;
        EACH(lane, LANES) rows[lane] = row_of(each->table, first + lane < last ? first + lane : last);
        exchange(rows, each->vectors, each->table.columns, outputs);
    }
}

/* Stores the outputs of the shots just done, and loads the inputs of the next, if there are any. */
static __attribute__((unused)) int next_shots(Call *call) {
    require(call, call->taken == call->count);
    if (call->misfit || call->used_bytes > call->room_bytes) return 0;
    if (call->started) transfer(call, 1, call->started - LANES);
    if (call->started >= call->shots) return 0;
    transfer(call, 0, call->started);
    call->started += LANES;
    return 1;
}
