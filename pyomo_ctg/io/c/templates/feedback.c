/* $mark
 *
 * The functions between the helpers and the interface are translated from pyomo_ctg's estimator.
 * $name.c checks the compiler and its flags, so build the two files alike.
 */
#include "${name}_feedback.h"

#include <math.h>
#include <stdbool.h>

#include "${name}_simd.h"

$filter_tables

$filter_constants

$filter_helpers

$filter_functions

/* The estimator's own names: it is given "arguments", and all that it remembers is its "move". */
enum { LAST_MOVE = $last_move, INNOVATIONS = $innovations, REMEMBERED = $remembered };

void ${name}_reset(${name}_memory *memory, const double *state)
{
    if (!memory) {
        return;
    }
    for (int i = 0; i < REMEMBERED; i++) {
        memory->move[i] = state && i < ${NAME}_STATES ? state[i] : fresh_memory[i];
    }
}

static int estimate(${name}_memory *work, const double *readings, const double *settings,
    const double *applied)
{
    double *given = work->arguments;
    for (int i = 0; i < ${NAME}_OUTPUTS; i++) {
        *given++ = readings[i];
    }
    for (int i = 0; i < ${NAME}_INPUTS; i++) {
        *given++ = applied ? applied[i] : (double)NAN;
    }
    for (int i = 0; i < ${NAME}_SETTINGS; i++) {
        *given++ = settings ? settings[i] : work->move[setting_places[i]];
    }
    return $filter_entry;
}

int ${name}_feedback(${name}_workspace *work, ${name}_memory *memory, const double *readings,
    const double *settings, const double *applied, double *move)
{
    if (!work) {
        return ${NAME}_NULL_POINTER;
    }
    work->cause = ${NAME}_CAUSE_NONE;
    work->iterations = 0;
    if (!memory || !readings || !move) {
        return ${NAME}_NULL_POINTER;
    }
    int status = estimate(memory, readings, settings, applied);
    if (status == $not_finite) {
        return ${NAME}_NOT_FINITE;
    }
    if (status > $not_finite) {
        work->cause = status;
        return ${NAME}_UNCONFIRMED;
    }
    status = ${name}_step(work, memory->move, memory->move + ${NAME}_STATES, move);
    for (int i = 0; status == ${NAME}_OPTIMAL && i < ${NAME}_INPUTS; i++) {
        memory->move[LAST_MOVE + i] = move[i];
    }
    return status;
}

const double *${name}_estimate(const ${name}_memory *memory)
{
    return memory->move;
}

const double *${name}_biases(const ${name}_memory *memory)
{
    return memory->move + LAST_MOVE - ${NAME}_BIASES;
}

const double *${name}_innovations(const ${name}_memory *memory)
{
    return memory->move + INNOVATIONS;
}

int ${name}_in_range(const ${name}_memory *memory)
{
    return memory && ${name}_in_region(memory->move, memory->move + ${NAME}_STATES);
}
