/* $mark
 *
 * The step of $name.c once for each shape that the steps have. A table that differs between the
 * steps of one shape has an entry for each.
 */
#include "${name}_steps.h"

#include <math.h>
#include <stdbool.h>

#include "${name}_simd.h"

$steps_helpers

$shape_code

$step_tables

int ${name}_step_at(${name}_steps_workspace *work, long step, const double *state,
    const double *parameters, double *move)
{
    if (!work) {
        return ${NAME}_NULL_POINTER;
    }
    work->cause = ${NAME}_CAUSE_NONE;
    work->iterations = 0;
    if (step < 0 || (step >= ${NAME}_STEPS && !${NAME}_REPEATS)) {
        return ${NAME}_NO_SUCH_STEP;
    }
    step %= ${NAME}_STEPS;
    if (!state || !move || (step_parameters[step] > 0 && !parameters)) {
        return ${NAME}_NULL_POINTER;
    }
    double arguments[$most_arguments] = {0};
    for (int i = 0; i < ${NAME}_STATES + step_parameters[step]; i++) {
        arguments[i] = i < ${NAME}_STATES ? state[i] : parameters[i - ${NAME}_STATES];
    }
    int status = 0;
    switch (step_shapes[step]) {
$shape_cases
    }
    if (status == $not_finite) {
        return ${NAME}_NOT_FINITE;
    }
    if (status > $not_finite) {
        work->cause = status;
        return ${NAME}_UNCONFIRMED;
    }
    return ${NAME}_OPTIMAL;
}
