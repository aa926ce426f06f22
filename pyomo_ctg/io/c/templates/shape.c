$constants

$tables

$functions

static int ${prefix}solve($workspace *work, int place, const double *arguments, double *move,
    int *iterations)
{
    work->place = place;
    for (int i = 0; i < $arguments; i++) {
        work->arguments[i] = arguments[i];
    }
    const int status = $entry;
    *iterations = $iterations;
    for (int i = 0; i < ${NAME}_INPUTS && status < $not_finite; i++) {
        move[i] = work->move[i];
    }
    return status;
}

$undefined
