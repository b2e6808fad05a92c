/* Random numbers as a function of a key and a counter: the same ones as in noise.py. */

/* The noise of a real action runs through its place in every block of every knot. */
#define REAL_ACTIONS (ACTIONS / ACTION_BLOCK)
#define NOISE_LENGTH (KNOTS * ACTION_BLOCK)

INLINE uint64_t next_key(uint64_t key) { return key * 6364136223846793005u + 1442695040888963407u; }

/* For the counters from `first` on, in (-1, 1). */
INLINE f32 uniform(uint64_t key, uint32_t first) {
    u32 bits = {0};
    UNROLLED EACH(l, LANES)
        bits[l] = (uint32_t)l;
    bits = ((bits + first) ^ (uint32_t)(key >> 32)) * 0x21F0AAADu;
    bits = ((bits ^ (bits >> 16)) + (uint32_t)key) * 0x735A2D97u;
    bits = (bits ^ (bits >> 15)) * 0x7FEB352Du;
    return __builtin_convertvector(((i32)bits >> 7) | 1, f32) * 0x1p-24f;
}

INLINE f32 polynomial(f32 x, const float coefficients[9]) {
    f32 sum = splat_f32(coefficients[0]);
    UNROLLED for (int i = 1; i < 9; i++)
        sum = sum * x + coefficients[i];
    return sum;
}

/* Turn each uniform u into sqrt(2) erfinv(u), by the coefficients of Giles, "Approximating the
 * erfinv function" (2012). The loops are short, so that the processor overlaps their turns. */
INLINE void make_normal(f32 *numbers, f32 *depths, int count) {
    static const float middle[] = {2.81022636e-08f,  3.43273939e-07f, -3.5233877e-06f,
                                   -4.39150654e-06f, 0.00021858087f,  -0.00125372503f,
                                   -0.00417768164f,  0.246640727f,    1.50140941f};
    static const float tail[] = {-0.000200214257f, 0.000100950558f, 0.00134934322f,
                                 -0.00367342844f,  0.00573950773f,  -0.0076224613f,
                                 0.00943887047f,   1.00167406f,     2.83297682f};
    EACH(i, count) depths[i] = -safe_log_f32((1 - numbers[i]) * (1 + numbers[i]));
    EACH(i, count) {
        f32 factor = polynomial(depths[i] - 2.5f, middle);
        mask is_tail = HOLDS(depths[i] > 5);
        if (RARELY(any(is_tail)))
            factor = where_f32(is_tail, polynomial(sqrt_f32(depths[i]) - 3, tail), factor);
        numbers[i] = factor * (numbers[i] * 1.41421356f);
    }
}

/* Add the product of one row of a matrix with `count` rows of noise. */
INLINE void mix(f32 sums[TILE], const float *row, f32 (*noise)[TILE], int count) {
    EACH(i, count) {
        UNROLLED EACH(g, TILE)
            sums[g] += row[i] * noise[i][g];
    }
}

/* Correlate white noise in time. Past the first steps, each stretch follows the last. */
static void colour(const Tables *tables, f32 (*white)[TILE], f32 (*coloured)[TILE]) {
    int head = least_of(NOISE_LENGTH, 2 * COLOUR_BLOCK);
    EACH(k, NOISE_LENGTH) {
        f32 sums[TILE] = {{0}};
        if (k < head) {
            mix(sums, tables->colour_first + k * head, white, k + 1);
        } else {
            int row = k % COLOUR_BLOCK, start = k - row;
            mix(sums, tables->colour_carry + row * COLOUR_BLOCK, coloured + start - COLOUR_BLOCK,
                COLOUR_BLOCK);
            mix(sums, tables->colour_fresh + row * COLOUR_BLOCK, white + start, row + 1);
        }
        UNROLLED EACH(g, TILE)
            coloured[k][g] = sums[g];
    }
}
