enum { LANES = $lanes };

enum { MASK_BITS = $mask_bits };

typedef struct { double r0, r1; } tuple_double_double;

typedef struct { double r0, r1, r2, r3; } tuple_double_double_double_double;

typedef struct { double r0; int r1; } tuple_double_int;

typedef struct { double r0; int r1, r2; } tuple_double_int_int;

static inline double max_double(double a, double b) { return b > a ? b : a; }

static inline double min_double(double a, double b) { return b < a ? b : a; }

static inline int max_int(int a, int b) { return b > a ? b : a; }

static inline int min_int(int a, int b) { return b < a ? b : a; }

/* As in Python, for a positive b. C would round towards zero. */
static inline int floor_divide(int a, int b) { return a / b - (a % b < 0); }

static inline int modulo(int a, int b) { return a % b < 0 ? a % b + b : a % b; }

/* As in Python, a negative index counts from the end. */
static inline int wrapped(int index, int size) { return index < 0 ? index + size : index; }

static inline double squared(double a) { return a * a; }

static inline double sign(double a) { return a > 0 ? 1.0 : a < 0 ? -1.0 : a; }

static inline void copy(double *target, const double *source, int size)
{
    for (int i = 0; i < size; i++) {
        target[i] = source[i];
    }
}

static inline int trailing_zeros(int bits)
{
#ifdef __GNUC__
    return bits ? __builtin_ctz((unsigned)bits) : 0;
#else
    int count = 0;
    while (count < MASK_BITS - 1 && !(bits >> count & 1)) {
        count++;
    }
    return count;
#endif
}

/* The highest lane, and masks of those that reach it and of those above a level. */
static inline tuple_double_int_int summarise(const pack *lanes, double level, double *out)
{
    tuple_double_int_int found = {level, 0, 0};
    pack most = lanes[0];
    UNROLLED
    for (int i = 0; i < LANES / PACK; i++) {
        STORE(out + i * PACK, lanes[i]);
        most = MAX(most, lanes[i]);
        found.r2 |= ABOVE(lanes[i], SPREAD(level)) << i * PACK;
    }
    found.r0 = HIGHEST(most);
    UNROLLED
    for (int i = 0; i < LANES / PACK; i++) {
        found.r1 |= NOT_BELOW(lanes[i], SPREAD(found.r0)) << i * PACK;
    }
    return found;
}

/* A block of cuts at a point. */
static inline tuple_double_int_int heights(const double (*block)[LANES], const double *point,
    int size, double level, double *out)
{
    pack lanes[LANES / PACK];
    UNROLLED
    for (int i = 0; i < LANES / PACK; i++) {
        lanes[i] = LOAD(block[0] + i * PACK);
        UNROLLED
        for (int k = 0; k < size; k++) {
            lanes[i] = MULTIPLY_ADD(LOAD(block[1 + k] + i * PACK), SPREAD(point[k]), lanes[i]);
        }
    }
    return summarise(lanes, level, out);
}

/* A block of ceilings at a point. Each entry has a middle slope, a rate, a shift and a bend. */
static inline tuple_double_int_int ceilings(const double (*block)[LANES], const double *point,
    int size, double level, double *out)
{
    pack lanes[LANES / PACK];
    UNROLLED
    for (int i = 0; i < LANES / PACK; i++) {
        lanes[i] = LOAD(block[0] + i * PACK);
        UNROLLED
        for (int k = 0; k < size; k++) {
            const double (*own)[LANES] = block + 1 + 4 * k;
            const pack x = SPREAD(point[k]);
            const pack loose = MULTIPLY_ADD(LOAD(own[1] + i * PACK), x, LOAD(own[2] + i * PACK));
            const pack u = MIN(MAX(loose, SPREAD(-1.0)), SPREAD(1.0));
            lanes[i] = MULTIPLY_ADD(LOAD(own[0] + i * PACK), x, lanes[i]);
            lanes[i] = MULTIPLY_ADD(MULTIPLY(LOAD(own[3] + i * PACK), u),
                MULTIPLY_ADD(u, SPREAD(-0.5), loose), lanes[i]);
        }
    }
    return summarise(lanes, level, out);
}

static inline double dot(const double *a, const double *b, int size)
{
    const int paired = size - size % (2 * PACK);
    double total = 0.0;
    if (paired > 0) {
        pack even = SPREAD(0.0), odd = SPREAD(0.0);
        for (int i = 0; i < paired; i += 2 * PACK) {
            even = MULTIPLY_ADD(LOAD(a + i), LOAD(b + i), even);
            odd = MULTIPLY_ADD(LOAD(a + i + PACK), LOAD(b + i + PACK), odd);
        }
        total = TOTAL(MULTIPLY_ADD(even, SPREAD(1.0), odd));
    }
    for (int i = paired; i < size; i++) {
        total += a[i] * b[i];
    }
    return total;
}

static inline void add_scaled(double *target, const double *source, double factor, int size)
{
    const int whole = size - size % PACK;
    for (int i = 0; i < whole; i += PACK) {
        STORE(target + i, MULTIPLY_ADD(LOAD(source + i), SPREAD(factor), LOAD(target + i)));
    }
    for (int i = whole; i < size; i++) {
        target[i] += source[i] * factor;
    }
}

static inline void add_three(double *target, const double *a, const double *b, const double *c,
    double x, double y, double z, int size)
{
    const int whole = size - size % PACK;
    for (int i = 0; i < whole; i += PACK) {
        const pack sum = MULTIPLY_ADD(LOAD(a + i), SPREAD(x), LOAD(target + i));
        STORE(target + i,
            MULTIPLY_ADD(LOAD(c + i), SPREAD(z), MULTIPLY_ADD(LOAD(b + i), SPREAD(y), sum)));
    }
    for (int i = whole; i < size; i++) {
        target[i] += a[i] * x + b[i] * y + c[i] * z;
    }
}

/* A mask of those among the first entries that are above a level, or NaN. */
static inline int entries_above(const double *a, double level, int size)
{
    const int count = min_int(size, MASK_BITS), whole = count - count % PACK;
    int mask = 0;
    for (int i = 0; i < whole; i += PACK) {
        mask |= ABOVE(LOAD(a + i), SPREAD(level)) << i;
    }
    for (int i = whole; i < count; i++) {
        mask |= !(a[i] <= level) << i;
    }
    return mask;
}

/* A mask of those among the first entries that differ. */
static inline int entries_unequal(const double *a, const double *b, int size)
{
    const int count = min_int(size, MASK_BITS), whole = count - count % PACK;
    int mask = 0;
    for (int i = 0; i < whole; i += PACK) {
        mask |= (ABOVE(LOAD(a + i), LOAD(b + i)) | ABOVE(LOAD(b + i), LOAD(a + i))) << i;
    }
    for (int i = whole; i < count; i++) {
        mask |= (a[i] != b[i]) << i;
    }
    return mask;
}
