/* $mark
 *
 * Every step of the horizon of "$name". The move depends on the step, and ${name}_step gives that
 * of step 0 alone.
 *
 *     static ${name}_steps_workspace work;
 *     int status = ${name}_step_at(&work, step, state, $parameters_argument, move);
 *
 * All that $name.h says holds here too. $step_range
 *
 * Memory: $steps_workspace_bytes bytes of workspace, and $steps_table_bytes bytes of constant tables.$further_entries
 */
#ifndef ${NAME}_STEPS_H_INCLUDED
#define ${NAME}_STEPS_H_INCLUDED

#include "$name.h"

#ifdef __cplusplus
extern "C" {
#endif

#define ${NAME}_STEPS $steps
#define ${NAME}_REPEATS $repeats

/* A further status: the step is negative, or beyond a horizon that does not repeat. */
#define ${NAME}_NO_SUCH_STEP 4

/* Steps of the same shape share their code, and have one of these. */
$shapes

/* As ${name}_workspace. After a step, the first two members may be read. */
typedef struct {
    int cause;
    int iterations;
    union {
$shape_members
    } any;
} ${name}_steps_workspace;

int ${name}_step_at(${name}_steps_workspace *work, long step, const double *state,
    const double *parameters, double *move);

#ifdef __cplusplus
}
#endif
#endif
