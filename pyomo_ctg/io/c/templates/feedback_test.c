/* $mark
 *
 * Does this build follow the closed loop that Python ran? Run it on the target. The loop has a lost
 * reading, a step without any, and some steps in manual.
 */
#include <math.h>
#include <stdio.h>
#include <string.h>

#include "../${name}_feedback.h"

enum { STEPS = $loop_steps, SETTINGS = ${NAME}_OUTPUTS + ${NAME}_INPUTS };

/* Each row of the calls has the readings, the applied move and the settings. */
$replay

static ${name}_workspace work;
static ${name}_memory memory;

int main(void)
{
    int failures = 0;
    double move[${NAME}_INPUTS];

    memset(&memory, 0xFF, sizeof memory); /* a reset must not count on what it finds there */
    ${name}_reset(&memory, NULL);
    for (int n = 0; n < STEPS; n++) {
        const double *call = stored_calls[n];
        memset(&work, 0xFF, sizeof work);
        const int status =
            ${name}_feedback(&work, &memory, call, call + SETTINGS, call + ${NAME}_OUTPUTS, move);
        if (status != ${NAME}_OPTIMAL) {
            printf("step %d: status %d, cause %d\n", n, status, work.cause);
            failures++;
            continue;
        }
        for (int i = 0; i < ${NAME}_INPUTS; i++) {
            if (!(fabs(move[i] - stored_moves[n][i]) <= tolerances[i])) {
                printf("step %d: %s is %.17g, not %.17g\n", n, ${name}_input_names[i], move[i],
                    stored_moves[n][i]);
                failures++;
            }
        }
    }

    printf("$name: %d steps in closed loop, %d failures\n", STEPS, failures);
    return failures > 0;
}
