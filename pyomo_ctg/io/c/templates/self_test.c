/* $mark
 *
 * Does this build give the moves that the Python controller gave? Run it on the target.
 */
#include <math.h>
#include <stdio.h>
#include <string.h>

#include "../$name.h"

enum { CASES = $cases, ARGUMENTS = ${NAME}_STATES + ${NAME}_PARAMETERS };

/* Each row of the arguments is a state and then its parameters. */
$stored

static ${name}_workspace work;

static int step(const double *arguments, double *move)
{
    memset(&work, 0xFF, sizeof work); /* a step must not count on what it finds there */
    return ${name}_step(&work, arguments, arguments + ${NAME}_STATES, move);
}

int main(void)
{
    int failures = 0;
    double move[${NAME}_INPUTS], spoilt[ARGUMENTS];

    for (int n = 0; n < CASES; n++) {
        const int status = step(stored_arguments[n], move);
        if (status != ${NAME}_OPTIMAL) {
            printf("case %d: status %d, cause %d, after %d iterations\n", n, status, work.cause,
                work.iterations);
            failures++;
            continue;
        }
        for (int i = 0; i < ${NAME}_INPUTS; i++) {
            if (!(fabs(move[i] - stored_moves[n][i]) <= tolerances[i])) {
                printf("case %d: %s is %.17g, not %.17g\n", n, ${name}_input_names[i], move[i],
                    stored_moves[n][i]);
                failures++;
            }
        }
    }

    memcpy(spoilt, stored_arguments[0], sizeof spoilt);
    spoilt[ARGUMENTS - 1] = NAN;
    move[0] = 12345.0;
    if (step(spoilt, move) != ${NAME}_NOT_FINITE || move[0] != 12345.0) {
        printf("NaN was not refused\n");
        failures++;
    }

    printf("$name: %d stored states, %d failures\n", CASES, failures);
    return failures > 0;
}
