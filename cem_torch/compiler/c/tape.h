/* What a replayed gradient spends its time in: matrix products, layer normalisation and exp. */

#include <math.h>
#include <stdint.h>
#include <string.h>

#if defined(__AVX512F__)
#define LANES 16
#define ROWS 8 /* of a block of sums, which fills the registers */
#elif defined(__AVX__)
#define LANES 8
#define ROWS 6
#else
#define LANES 4
#define ROWS 6
#endif

#if defined(__AVX512F__) && !defined(__clang__)
#pragma GCC target("prefer-vector-width=512")
#endif

#define EACH(i, count) for (int i = 0; i < (count); i++)
#define UNROLLED _Pragma("GCC unroll 8")
#define PRAGMA(text) _Pragma(#text)
#define AT_ONCE PRAGMA(omp simd)
#define SUMMED(...) PRAGMA(omp simd reduction(+ : __VA_ARGS__))
#define INLINE static inline __attribute__((always_inline, unused))
#define CALLED static __attribute__((noinline, unused))

typedef float vec __attribute__((vector_size(4 * LANES), aligned(4)));

/* Without a branch or a call, so that loops over it are vectorised. It saturates far from 0. */
INLINE float exp_of(float x) {
    const float no_fraction = 12582912.0f;
    x = x < -80 ? -80 : x;
    x = x > 80 ? 80 : x;
    float shifted = x * 1.44269504f + no_fraction, n = shifted - no_fraction, power;
    float r = x - n * 0.693359375f + n * 2.12194440e-4f;
    uint32_t bits;
    memcpy(&bits, &shifted, sizeof bits);
    bits = (bits + 127) << 23;
    memcpy(&power, &bits, sizeof power);
    float tail = 1 / 6.0f + r * (1 / 24.0f + r * (1 / 120.0f + r * (1 / 720.0f)));
    return power * (1 + r * (1 + r * (0.5f + r * tail)));
}

INLINE float sigmoid(float x) { return 1 / (1 + exp_of(-x)); }

/* log(1 + e^x), by the series of the inverse tanh, whose argument is then at most a third. */
INLINE float softplus(float x) {
    float small = exp_of(-fabsf(x)), s = small / (2 + small), q = s * s;
    float tail = 1 / 7.0f + q * (1 / 9.0f + q * (1 / 11.0f + q * (1 / 13.0f)));
    return (x > 0 ? x : 0) + 2 * s * (1 + q * (1 / 3.0f + q * (1 / 5.0f + q * tail)));
}

/* A matrix that may be transposed. */
typedef struct {
    const float *at;
    int row, column; /* strides */
} Matrix;

/* Some rows of a product, against a panel that is one or two vectors wide. */
INLINE void block(int rows, int vectors, int depth, Matrix a, const vec *panel, const vec *bias,
                  float *out, int stride) {
    vec sums[ROWS][2];
    UNROLLED EACH(i, rows) UNROLLED
        EACH(j, vectors) sums[i][j] = bias[j];
    EACH(k, depth) UNROLLED
        EACH(i, rows) UNROLLED
            EACH(j, vectors) sums[i][j] += a.at[i * a.row + k * a.column] * panel[2 * k + j];
    UNROLLED EACH(i, rows) UNROLLED
        EACH(j, vectors) ((vec *)(out + i * stride))[j] = sums[i][j];
}

/* Each is a function of its own, or GCC keeps the sums in memory. */
#define BLOCK(name, rows, vectors)                                                                 \
    CALLED void name(int depth, Matrix a, const vec *panel, const vec *bias, float *out,           \
                     int stride) {                                                                 \
        block(rows, vectors, depth, a, panel, bias, out, stride);                                  \
    }
BLOCK(wide_block, ROWS, 2)
BLOCK(narrow_block, ROWS, 1)
BLOCK(lone_row, 1, 2)

/* A last block overlaps the one before. Part of a panel's width goes through a buffer. */
INLINE void blocks(int rows, int depth, Matrix a, const vec *panel, const vec *bias, float *out,
                   int stride, int width) {
    float part[ROWS][2 * LANES];
    int height = rows < ROWS ? 1 : ROWS, is_part = width < 2 * LANES;
    for (int next = 0; next < rows; next += height) {
        int first = next + height > rows ? rows - height : next;
        (height == 1 ? lone_row : width > LANES ? wide_block : narrow_block)(
            depth, (Matrix){a.at + first * a.row, a.row, a.column}, panel, bias,
            is_part ? part[0] : out + first * stride, is_part ? 2 * LANES : stride);
        EACH(i, is_part ? height : 0)
            memcpy(out + (first + i) * stride, part[i], sizeof(float) * (size_t)width);
    }
}

/* out = a b + bias, if there is one. `room` holds 32 numbers for each row of b. */
CALLED void product(int rows, int columns, int depth, Matrix a, Matrix b, const float *bias,
                    float *out, float *room) {
    for (int first = 0; first < columns; first += 2 * LANES) {
        int width = columns - first < 2 * LANES ? columns - first : 2 * LANES;
        vec offsets[2] = {{0}};
        if (bias) memcpy(offsets, bias + first, sizeof(float) * (size_t)width);
        if (width < 2 * LANES) memset(room, 0, sizeof offsets * (size_t)depth);
        if (b.column == 1 && width == 2 * LANES)
            EACH(k, depth) memcpy(room + k * 2 * LANES, b.at + k * b.row + first, sizeof offsets);
        else
            EACH(j, width)
                EACH(k, depth) room[k * 2 * LANES + j] = b.at[k * b.row + (first + j) * b.column];
        blocks(rows, depth, a, (vec *)room, offsets, out + first, columns, width);
    }
}

CALLED void normalise(int rows, int size, float epsilon, const float *x, float *y, float *means,
                      float *scales) {
    for (int i = 0; i < rows; i++, x += size, y += size) {
        float sum = 0, squares = 0;
        SUMMED(sum) EACH(j, size) sum += x[j];
        float mean = means[i] = sum / (float)size;
        SUMMED(squares) EACH(j, size) squares += (x[j] - mean) * (x[j] - mean);
        float scale = scales[i] = 1 / sqrtf(squares / (float)size + epsilon);
        AT_ONCE EACH(j, size) y[j] = (x[j] - mean) * scale;
    }
}

/* The gradient for x of `normalise`, given that for y. */
CALLED void normalise_back(int rows, int size, const float *of_y, const float *x,
                           const float *means, const float *scales, float *of_x) {
    for (int i = 0; i < rows; i++, of_y += size, x += size, of_x += size) {
        float sum = 0, along = 0, mean = means[i], scale = scales[i];
        SUMMED(sum, along) EACH(j, size) {
            sum += of_y[j];
            along += of_y[j] * (x[j] - mean);
        }
        float shift = sum / (float)size, slope = along * scale * scale / (float)size;
        AT_ONCE EACH(j, size) of_x[j] = scale * (of_y[j] - shift - slope * (x[j] - mean));
    }
}
