/* $mark
 *
 * Does every step give the moves that the Python controller gave? Run it on the target.
 */
#include <math.h>
#include <stdio.h>
#include <string.h>

#include "../${name}_steps.h"

enum { CASES = $step_cases };

/* Each row of the arguments is a state and then its parameters. */
$stored_steps

static ${name}_steps_workspace work;

int main(void)
{
    int failures = 0;
    double move[${NAME}_INPUTS];

    for (int n = 0; n < CASES; n++) {
        const double *given = stored_arguments[n];
        const long step = stored_steps[n] + ${NAME}_REPEATS * ${NAME}_STEPS * (n % 3);
        memset(&work, 0xFF, sizeof work); /* a step must not count on what it finds there */
        const int status = ${name}_step_at(&work, step, given, given + ${NAME}_STATES, move);
        for (int i = 0; i < ${NAME}_INPUTS; i++) {
            if (status != ${NAME}_OPTIMAL || !(fabs(move[i] - stored_moves[n][i]) <= tolerances[i])) {
                printf("case %d, step %ld: status %d, cause %d; %s should be %.17g\n", n, step, status,
                    work.cause, ${name}_input_names[i], stored_moves[n][i]);
                failures++;
            }
        }
    }
    if (${name}_step_at(&work, -1, stored_arguments[0], NULL, move) != ${NAME}_NO_SUCH_STEP) {
        printf("a negative step was not refused\n");
        failures++;
    }

    printf("$name: %d stored states over %d steps, %d failures\n", CASES, ${NAME}_STEPS, failures);
    return failures > 0;
}
