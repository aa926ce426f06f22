/* $mark
 *
 * The controller "$name" behind its estimator: $estimator.
 *
 *     static ${name}_workspace work;
 *     static ${name}_memory memory;
 *     double move[${NAME}_INPUTS];
 *     ${name}_reset(&memory, NULL);
 *     ... and once in every step, also in manual:
 *     int status = ${name}_feedback(&work, &memory, readings, $settings_argument, NULL, move);
 *
 * It is C99 and needs only libm. It allocates nothing, has no global state that changes, and the
 * work of a step is bounded.
 *
 * Memory, beyond that in $name.h: $memory_bytes bytes for each loop, and $filter_table_bytes bytes of constant tables.
 *
$loop_entries
 */
#ifndef ${NAME}_FEEDBACK_H_INCLUDED
#define ${NAME}_FEEDBACK_H_INCLUDED

#include "$name.h"

#ifdef __cplusplus
extern "C" {
#endif

#define ${NAME}_OUTPUTS $outputs
#define ${NAME}_SETTINGS $settings /* the parameters that the loop does not keep itself */
#define ${NAME}_BIASES $biases

/* The caller's own, one for each plant. It holds no pointer, so a copy of its bytes saves the loop,
 * and copying them back restores it. Its members are not for the caller. */
typedef struct {
$memory_members
} ${name}_memory;

/* Call this before the first step. The first guess of the state may be NULL, for the model's. */
void ${name}_reset(${name}_memory *memory, const double *state);

/* Write the move for these readings, and return a status as ${name}_step does.
 *
 * A reading that is NaN or infinite is skipped. The settings may be NULL, and then keep their last
 * values. "applied" is the move that was really made in the step that has just ended. It may be
 * NULL, or NaN for some inputs, where that was the move returned. After a step without a move, make
 * a safe one, and pass it as "applied" next time. If the estimator fails, its memory is unchanged. */
int ${name}_feedback(${name}_workspace *work, ${name}_memory *memory, const double *readings,
    const double *settings, const double *applied, double *move);

/* After a step: the state, the biases, and each reading less its prediction (NaN if skipped). */
const double *${name}_estimate(const ${name}_memory *memory);
const double *${name}_biases(const ${name}_memory *memory);
const double *${name}_innovations(const ${name}_memory *memory);

/* 1 if the biases, the state and the parameters all lie in the ranges of $name.h, else 0. */
int ${name}_in_range(const ${name}_memory *memory);

#ifdef __cplusplus
}
#endif
#endif
