/* Routines on small matrices, one in each lane, in the precision that floats.h is at. */

/* `width` outputs of a dense layer, which fit in registers. */
INLINE void NAMED(dense_block)(FLOATS *out, int width, const FLOATS *in, int inputs,
                               const FLOAT *weights, ptrdiff_t in_stride, ptrdiff_t out_stride) {
    FLOATS sums[8] = {{0}};
    EACH(i, inputs) {
        UNROLLED EACH(j, width)
            sums[j] += in[i] * weights[i * in_stride + j * out_stride];
    }
    UNROLLED EACH(j, width)
        out[j] = sums[j];
}

INLINE void NAMED(dense_blocks)(FLOATS *out, int outputs, const FLOATS *in, int inputs,
                                const FLOAT *weights, ptrdiff_t in_stride, ptrdiff_t out_stride) {
    for (int j = 0; j < outputs; j += 8)
        NAMED(dense_block)(out + j, 8, in, inputs, weights + j * out_stride, in_stride, out_stride);
}

/* A function of its own, or GCC gives the sums' registers to the constants of an activation. */
CALLED void NAMED(long_blocks)(FLOATS *out, int outputs, const FLOATS *in, int inputs,
                               const FLOAT *weights, ptrdiff_t in_stride, ptrdiff_t out_stride) {
    NAMED(dense_blocks)(out, outputs, in, inputs, weights, in_stride, out_stride);
}

INLINE void NAMED(dense)(FLOATS *out, int outputs, const FLOATS *in, int inputs,
                         const FLOAT *weights, ptrdiff_t in_stride, ptrdiff_t out_stride) {
    int whole = outputs - outputs % 8;
    if (inputs >= 64) NAMED(long_blocks)(out, whole, in, inputs, weights, in_stride, out_stride);
    else NAMED(dense_blocks)(out, whole, in, inputs, weights, in_stride, out_stride);
    if (whole < outputs) NAMED(dense_block)
    (out + whole, outputs % 8, in, inputs, weights + whole * out_stride, in_stride, out_stride);
}

/* out = a b, for n x n. */
CALLED void NAMED(square_product)(FLOATS *out, const FLOATS *a, const FLOATS *b, int n) {
    EACH(i, n)
        EACH(j, n) {
            FLOATS sum = {0};
            EACH(k, n) sum += a[i * n + k] * b[k * n + j];
            out[i * n + j] = sum;
        }
}

/* By scaling and squaring. It works on e^A - 1, which loses less. `room` holds two matrices. */
CALLED void NAMED(matrix_exp)(FLOATS *out, const FLOATS *in, int n, int columns, FLOATS *room) {
    FLOATS *scaled = room, *product = room + n * columns, norm = {0}, scale = SPLAT(1);
    EACH(i, n) {
        FLOATS sum = {0};
        EACH(j, n) sum += NAMED(abs)(in[i * n + j]);
        norm = NAMED(larger)(norm, sum);
    }
    norm = WHERE(norm < INFINITY, norm, SPLAT(0));
    while (any(HOLDS(norm * scale > 1))) scale = WHERE(norm * scale > 1, scale / 2, scale);
    EACH(i, n * n) scaled[i] = in[i] * scale, out[i] = SPLAT(0);
    for (int term = BY_PRECISION(10, 18); term > 0; term--) {
        NAMED(square_product)(product, scaled, out, n);
        EACH(i, n * n) out[i] = (scaled[i] + product[i]) * (1 / (FLOAT)term);
    }
    for (; any(HOLDS(scale < 1)); scale *= 2) {
        NAMED(square_product)(product, out, out, n);
        EACH(i, n * n) out[i] = WHERE(scale < 1, 2 * out[i] + product[i], out[i]);
    }
    EACH(i, n) out[i * n + i] += 1;
}

INLINE FLOATS NAMED(columns_dot)(const FLOATS *matrix, int m, int n, int p, int q) {
    FLOATS sum = {0};
    EACH(i, m) sum += matrix[i * n + p] * matrix[i * n + q];
    return sum;
}

/* The tangent of the rotation that clears `across` from a symmetric matrix, where `turns` holds. */
INLINE FLOATS NAMED(jacobi_tangent)(FLOATS pp, FLOATS qq, FLOATS across, mask turns) {
    FLOATS ratio = (qq - pp) / (2 * across);
    FLOATS size = 1 / (NAMED(abs)(ratio) + NAMED(sqrt)(1 + ratio * ratio));
    return NAMED(where)(turns, NAMED(copysign)(size, ratio), SPLAT(0));
}

/* Of m x n with m >= n, by rotations that make its columns orthogonal. After the matrix, `in` holds
 * an absolute and a relative tolerance for singular values. `room` holds two matrices. */
CALLED void NAMED(pinv)(FLOATS *out, const FLOATS *in, int m, int n, FLOATS *room) {
    FLOATS *u = room, *v = room + m * n, largest = {0};
    bool has_turned = true;
    EACH(i, m * n) u[i] = in[i], out[i] = SPLAT(0);
    EACH(i, n * n) v[i] = SPLAT(i % (n + 1) == 0);
    for (int sweep = 0; has_turned && sweep < 20; sweep++) {
        has_turned = false;
        EACH(q, n)
            EACH(p, q) {
                FLOATS pp = NAMED(columns_dot)(u, m, n, p, p),
                       qq = NAMED(columns_dot)(u, m, n, q, q);
                FLOATS across = NAMED(columns_dot)(u, m, n, p, q);
                FLOATS noise = BY_PRECISION(FLT_EPSILON, DBL_EPSILON) * NAMED(sqrt)(pp * qq);
                mask turns = HOLDS(NAMED(abs)(across) > 2 * noise);
                FLOATS tangent = NAMED(jacobi_tangent)(pp, qq, across, turns);
                FLOATS cosine = 1 / NAMED(sqrt)(1 + tangent * tangent), sine = tangent * cosine;
                has_turned |= any(turns);
                EACH(i, m + n) { /* the rows of v follow those of u */
                    FLOATS a = u[i * n + p], b = u[i * n + q];
                    u[i * n + p] = cosine * a - sine * b, u[i * n + q] = sine * a + cosine * b;
                }
            }
    }
    EACH(j, n) largest = NAMED(larger)(largest, NAMED(columns_dot)(u, m, n, j, j));
    FLOATS least = NAMED(larger)(in[m * n], in[m * n + 1] * NAMED(sqrt)(largest));
    EACH(j, n) {
        FLOATS square = NAMED(columns_dot)(u, m, n, j, j);
        FLOATS weight = WHERE(NAMED(sqrt)(square) <= least, SPLAT(0), 1 / square);
        EACH(i, n)
            EACH(k, m) out[i * m + k] += v[i * n + j] * weight * u[k * n + j];
    }
}
