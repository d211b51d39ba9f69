/* Implicit time steps x <- (L D U)^-1 (R x + load) for many columns at once.

   A block is row-major, so that one row's columns stay in vector registers while the matrix
   entries of that row stream past. L and U have a unit diagonal, which is not stored. */

#include <stdint.h>
#include <string.h>

#if defined(__SSE2__)
#include <xmmintrin.h>
#endif

#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif

typedef double wide __attribute__((vector_size(8 * LANES), aligned(8)));
typedef double pair __attribute__((vector_size(16), aligned(8)));

/* BEGIN INTERFACE */
typedef struct {
    const int64_t *starts;
    const int32_t *columns;
    const double *values;
} sparse_rows;

typedef struct {
    int64_t size;
    sparse_rows explicit_part, lower, upper;
    const double *inverse_diagonal;
    const int32_t *row_order, *column_order;
} step_operator;

void advance(const step_operator *op, int width, int used, int64_t stride, const double *start,
             const double *load, double *end, int64_t steps, int sustained, double *work);
/* END INTERFACE */

#define EACH(count) _Pragma("GCC unroll 16") for (int c = 0; c < (count); c++)

/* One step on rows of COUNT values of TYPE. The back substitution reads each row's entries from
   the last, so that memory is read in one direction and the newest unknown is needed last. */
#define DEFINE_STEP(NAME, TYPE, COUNT)                                                           \
    static void NAME(const step_operator *op, double *state, double *scratch, int has_state,     \
                     const double *load, int64_t stride, int used) {                             \
        TYPE *x = (TYPE *)state, *y = (TYPE *)scratch, sum[COUNT];                               \
        const sparse_rows R = op->explicit_part, L = op->lower, U = op->upper;                   \
        for (int64_t i = 0; i < op->size; i++) {                                                 \
            EACH(COUNT) sum[c] = (TYPE){0};                                                      \
            if (load) {                                                                          \
                EACH(COUNT) y[i * COUNT + c] = sum[c];                                           \
                memcpy(y + i * COUNT, load + op->row_order[i] * stride, used * sizeof(double));  \
                EACH(COUNT) sum[c] = y[i * COUNT + c];                                           \
            }                                                                                    \
            if (has_state)                                                                       \
                for (int64_t k = R.starts[i]; k < R.starts[i + 1]; k++) {                        \
                    const TYPE *row = x + (int64_t)R.columns[k] * COUNT;                         \
                    EACH(COUNT) sum[c] += R.values[k] * row[c];                                  \
                }                                                                                \
            for (int64_t k = L.starts[i]; k < L.starts[i + 1]; k++) {                            \
                const TYPE *row = y + (int64_t)L.columns[k] * COUNT;                             \
                EACH(COUNT) sum[c] -= L.values[k] * row[c];                                      \
            }                                                                                    \
            EACH(COUNT) y[i * COUNT + c] = sum[c];                                               \
        }                                                                                        \
        for (int64_t i = op->size - 1; i >= 0; i--) {                                            \
            EACH(COUNT) sum[c] = op->inverse_diagonal[i] * y[i * COUNT + c];                     \
            for (int64_t k = U.starts[i + 1] - 1; k >= U.starts[i]; k--) {                       \
                const TYPE *row = x + (int64_t)U.columns[k] * COUNT;                             \
                EACH(COUNT) sum[c] -= U.values[k] * row[c];                                      \
            }                                                                                    \
            EACH(COUNT) x[i * COUNT + c] = sum[c];                                               \
        }                                                                                        \
    }

DEFINE_STEP(step_32, wide, 32 / LANES)
DEFINE_STEP(step_24, wide, 24 / LANES)
DEFINE_STEP(step_16, wide, 16 / LANES)
DEFINE_STEP(step_8, wide, 8 / LANES)
DEFINE_STEP(step_4, pair, 2)
DEFINE_STEP(step_1, double, 1)

/* Take `steps` steps on `used` columns, padded to `width`: 32, 24, 16, 8, 4 or 1.

   `start`, `load` and `end` are in the matrix's own order, with `stride` values a row; the first
   two may be NULL for zero. The load acts in the first step, or in all if `sustained`.
   `work` holds 2 * size * width values. */
void advance(const step_operator *op, int width, int used, int64_t stride, const double *start,
             const double *load, double *end, int64_t steps, int sustained, double *work) {
    double *x = work, *y = work + op->size * width;
    void (*step)(const step_operator *, double *, double *, int, const double *, int64_t, int) =
        width == 32 ? step_32 : width == 24 ? step_24 : width == 16 ? step_16
        : width == 8 ? step_8 : width == 4 ? step_4 : step_1;
#if defined(__SSE2__)
    /* Far from a point source the values underflow, and subnormal arithmetic is very slow. */
    const unsigned int modes = _mm_getcsr();
    _mm_setcsr(modes | 0x8040);
#endif
    for (int64_t i = 0; start && i < op->size; i++) {
        memcpy(x + i * width, start + op->column_order[i] * stride, used * sizeof(double));
        memset(x + i * width + used, 0, (width - used) * sizeof(double));
    }
    for (int64_t n = 0; n < steps; n++)
        step(op, x, y, n > 0 || start, n == 0 || sustained ? load : NULL, stride, used);
    for (int64_t i = 0; i < op->size; i++)
        memcpy(end + op->column_order[i] * stride, x + i * width, used * sizeof(double));
#if defined(__SSE2__)
    _mm_setcsr(modes);
#endif
}
