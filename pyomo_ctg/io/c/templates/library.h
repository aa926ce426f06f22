/* $mark
 *
 * The controller "$name": $description
 *
 *     static ${name}_workspace work;
 *     double move[${NAME}_INPUTS];
 *     int status = ${name}_step(&work, state, $parameters_argument, move);
 *
 * It is C99 and needs only libm. It allocates nothing, has no global state that changes, and the
 * work of a step is bounded. The same arguments always give the same move.
 *
 * Memory: $workspace_bytes bytes of workspace, $table_bytes bytes of constant tables, and a little stack.
 *
$entries
 */
#ifndef ${NAME}_H_INCLUDED
#define ${NAME}_H_INCLUDED

#ifdef __cplusplus
extern "C" {
#endif

#define ${NAME}_STATES $states
#define ${NAME}_PARAMETERS $parameters
#define ${NAME}_INPUTS $inputs

/* What a step returns. Only an optimal one writes the move, so keep a safe move for the others. */
#define ${NAME}_OPTIMAL 0
#define ${NAME}_NOT_FINITE 1  /* an argument is NaN or infinite */
#define ${NAME}_UNCONFIRMED 2 /* there is no optimum, or none was confirmed within the bound */
#define ${NAME}_NULL_POINTER 3

/* Why a step returned ${NAME}_UNCONFIRMED. */
#define ${NAME}_CAUSE_NONE 0 /* it returned another status */
$causes

/* The caller's own. It needs no setting up, and no step reads what the last one left. Give each
 * thread one. After a step, the first two members may be read. The others are not for the caller. */
typedef struct {
    int cause;      /* one of the above */
    int iterations; /* that the step began; 0 if it refused its arguments or took a shortcut */
$members
} ${name}_workspace;

/* Write the optimal move. If there are no parameters, they may be NULL. */
int ${name}_step(${name}_workspace *work, const double *state, const double *parameters,
    double *move);

/* 1 if the arguments lie in the ranges above, else 0. Outside them a step still gives the optimum
 * of its model, but a learned cost-to-go may be poor there. */
int ${name}_in_region(const double *state, const double *parameters);

/* The names above, in UTF-8. */
$name_declarations

#ifdef __cplusplus
}
#endif
#endif
