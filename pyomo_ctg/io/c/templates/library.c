/* $mark
 *
 * The functions between the helpers and the interface are translated from pyomo_ctg's compiled
 * step. Each is named after its Python module, where the comments are.
 */
#include "$name.h"

#include <float.h>
#include <limits.h>
#include <math.h>
#include <stdbool.h>

#if DBL_MANT_DIG < 53 || INT_MAX < 2147483647
#error "The step needs 64-bit doubles and 32-bit ints."
#endif
#if -3 >> 1 != -2 || (-3 & 3) != 1
#error "The step needs ints in two's complement, which keep their sign when shifted."
#endif
#if (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__) || defined(_M_FP_FAST)
#error "The step must see NaN and infinity. Compile it without -ffast-math or /fp:fast."
#endif

#include "${name}_simd.h"
#include "${name}_tables.h"

$name_definitions

$constants

$helpers

$functions

int ${name}_step(${name}_workspace *work, const double *state, const double *parameters,
    double *move)
{
    if (!work) {
        return ${NAME}_NULL_POINTER;
    }
    work->cause = ${NAME}_CAUSE_NONE;
    work->iterations = 0;
    if (!state || !move || (${NAME}_PARAMETERS > 0 && !parameters)) {
        return ${NAME}_NULL_POINTER;
    }
    for (int i = 0; i < ${NAME}_STATES; i++) {
        work->arguments[i] = state[i];
    }
    for (int i = 0; i < ${NAME}_PARAMETERS; i++) {
        work->arguments[${NAME}_STATES + i] = parameters[i];
    }
    const int status = $entry;
    work->iterations = $iterations;
    if (status == $not_finite) {
        return ${NAME}_NOT_FINITE;
    }
    if (status > $not_finite) {
        work->cause = status;
        return ${NAME}_UNCONFIRMED;
    }
    for (int i = 0; i < ${NAME}_INPUTS; i++) {
        move[i] = work->move[i];
    }
    return ${NAME}_OPTIMAL;
}

int ${name}_in_region(const double *state, const double *parameters)
{
    if (!state || (${NAME}_PARAMETERS > 0 && !parameters)) {
        return 0;
    }
    for (int i = 0; i < ${NAME}_STATES + ${NAME}_PARAMETERS; i++) {
        const double value = i < ${NAME}_STATES ? state[i] : parameters[i - ${NAME}_STATES];
        if (!(isfinite(value) && region_ends[0][i] <= value && value <= region_ends[1][i])) {
            return 0;
        }
    }
    return 1;
}
