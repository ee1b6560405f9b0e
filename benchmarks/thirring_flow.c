/* The baseline for the flow benchmark: one solve of the Thirring model's flow with its Jacobian.
 *
 *     gcc -O3 -march=native -shared -fPIC thirring_flow.c -o thirring_flow.so -lm
 *
 * Unlike the package's generic path it knows that the Hessian is diagonal plus rank one, so a
 * right-hand side costs N^2. Real and imaginary parts are held apart, so that loops vectorise.
 * A state is [Re phi, Im phi, Re J, Im J], with J stored by rows.
 */
#include <complex.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

enum { MAX_STEPS = 2000, LANES = 8 };

typedef struct {
    int n;
    double alpha, drive, gap; /* 1 / (2 g2), N mu, N |asinh(mass)| */
} Thirring;

/* d phi / dt = conj(dS / d phi) and dJ / dt = conj(H J). */
static void velocity(const Thirring *model, const double *restrict y, double *restrict rate)
{
    const int n = model->n;
    const double *j_re = y + 2 * n, *j_im = j_re + n * n;
    double *rate_re = rate + 2 * n, *rate_im = rate_re + n * n;

    /* f = d log(cosh u + cosh gap) / du at u = N mu + i sum(phi), scaled against overflow. */
    double u_re = model->drive, u_im = 0;
    for (int i = 0; i < n; i++) {
        u_re -= y[n + i];
        u_im += y[i];
    }
    const double scale = fmax(fabs(u_re), model->gap);
    const double complex turn = CMPLX(cos(u_im), sin(u_im));
    const double complex up = exp(u_re - scale) * turn, down = exp(-u_re - scale) * conj(turn);
    const double complex inverse =
        1 / (up + down + exp(model->gap - scale) + exp(-model->gap - scale));
    const double complex f = (up - down) * inverse, slope = (up + down) * inverse - f * f;

    /* The rank-one part of H J is the same in every row: slope times J's column sums. */
    double sum_re[n], sum_im[n];
    memset(sum_re, 0, sizeof sum_re);
    memset(sum_im, 0, sizeof sum_im);
    for (int i = 0; i < n; i++)
        for (int k = 0; k < n; k++) {
            sum_re[k] += j_re[i * n + k];
            sum_im[k] += j_im[i * n + k];
        }
    for (int k = 0; k < n; k++) {
        const double re = sum_re[k], im = sum_im[k];
        sum_re[k] = creal(slope) * re - cimag(slope) * im;
        sum_im[k] = creal(slope) * im + cimag(slope) * re;
    }

    for (int i = 0; i < n; i++) {
        const double s = sin(y[i]), c = cos(y[i]), e = exp(y[n + i]);
        const double ch = model->alpha * (e + 1 / e) / 2, sh = model->alpha * (e - 1 / e) / 2;
        rate[i] = s * ch + cimag(f);
        rate[n + i] = creal(f) - c * sh;
        const double d_re = c * ch, d_im = -s * sh; /* alpha cos(phi) */
        for (int k = 0; k < n; k++) {
            const double re = j_re[i * n + k], im = j_im[i * n + k];
            rate_re[i * n + k] = d_re * re - d_im * im + sum_re[k];
            rate_im[i * n + k] = -(d_re * im + d_im * re + sum_im[k]);
        }
    }
}

/* Summed in independent lanes, which vectorises without -ffast-math. */
static double squared_norm(const double *x, int size)
{
    double lanes[LANES] = {0}, total = 0;
    int i = 0;
    for (; i + LANES <= size; i += LANES)
        for (int lane = 0; lane < LANES; lane++) lanes[lane] += x[i + lane] * x[i + lane];
    for (; i < size; i++) total += x[i] * x[i];
    for (int lane = 0; lane < LANES; lane++) total += lanes[lane];
    return total;
}

/* By Gaussian elimination with row pivoting, in place. */
static double complex log_determinant(int n, double *restrict re, double *restrict im)
{
    double complex total = 0;
    for (int p = 0; p < n; p++) {
        int best = p;
        double largest = 0;
        for (int i = p; i < n; i++) {
            const double size = fabs(re[i * n + p]) + fabs(im[i * n + p]);
            if (size > largest) largest = size, best = i;
        }
        if (best != p) {
            total += I * M_PI;
            for (int k = p; k < n; k++) {
                const double a = re[p * n + k], b = im[p * n + k];
                re[p * n + k] = re[best * n + k], im[p * n + k] = im[best * n + k];
                re[best * n + k] = a, im[best * n + k] = b;
            }
        }
        const double complex pivot = CMPLX(re[p * n + p], im[p * n + p]), inverse = 1 / pivot;
        total += CMPLX(log(cabs(pivot)), carg(pivot));
        for (int i = p + 1; i < n; i++) {
            const double complex factor = CMPLX(re[i * n + p], im[i * n + p]) * inverse;
            for (int k = p + 1; k < n; k++) {
                const double a = re[p * n + k], b = im[p * n + k];
                re[i * n + k] -= creal(factor) * a - cimag(factor) * b;
                im[i * n + k] -= creal(factor) * b + cimag(factor) * a;
            }
        }
    }
    return CMPLX(creal(total), remainder(cimag(total), 2 * M_PI));
}

/* One Dormand-Prince 5(4) step from y with k[0] known. Fills next and k[1..6], and returns the
 * larger root-mean-square error of the field and of the Jacobian, in units of 1 + |value|. */
static double step(const Thirring *model, double h, const double *restrict y,
                   double *restrict next, double *const k[7])
{
    const int n = model->n, size = 2 * n * (n + 1);
    double *k0 = k[0], *k1 = k[1], *k2 = k[2], *k3 = k[3], *k4 = k[4], *k5 = k[5], *k6 = k[6];
#define STAGE(slope, out)                                          \
    for (int i = 0; i < size; i++) next[i] = y[i] + h * (slope); \
    velocity(model, next, out)
    STAGE(1. / 5 * k0[i], k1);
    STAGE(3. / 40 * k0[i] + 9. / 40 * k1[i], k2);
    STAGE(44. / 45 * k0[i] - 56. / 15 * k1[i] + 32. / 9 * k2[i], k3);
    STAGE(19372. / 6561 * k0[i] - 25360. / 2187 * k1[i] + 64448. / 6561 * k2[i]
              - 212. / 729 * k3[i], k4);
    STAGE(9017. / 3168 * k0[i] - 355. / 33 * k1[i] + 46732. / 5247 * k2[i] + 49. / 176 * k3[i]
              - 5103. / 18656 * k4[i], k5);
    STAGE(35. / 384 * k0[i] + 500. / 1113 * k2[i] + 125. / 192 * k3[i] - 2187. / 6784 * k4[i]
              + 11. / 84 * k5[i], k6);
#undef STAGE
    double *error = k1; /* no longer needed */
#pragma GCC ivdep
    for (int i = 0; i < size; i++)
        error[i] = h * (71. / 57600 * k0[i] - 71. / 16695 * k2[i] + 71. / 1920 * k3[i]
                        - 17253. / 339200 * k4[i] + 22. / 525 * k5[i] - 1. / 40 * k6[i])
                   / (1 + fabs(next[i]));
    const double field = squared_norm(error, 2 * n) / (2 * n);
    const double jacobian = squared_norm(error + 2 * n, 2 * n * n) / (2 * n * n);
    return isfinite(field + jacobian) ? sqrt(fmax(field, jacobian)) : INFINITY;
}

/* Flows start[n] for flow_time, and writes field[n] and *log_det_jacobian: all complex128 arrays
 * as NumPy lays them out. Returns the number of right-hand sides, negated if the flow diverged
 * (the outputs are then untouched), or 0 if out of memory. */
int thirring_flow(int n, double mass, double g2, double mu, double flow_time, double tolerance,
                  const double complex *start, double complex *field,
                  double complex *log_det_jacobian)
{
    const Thirring model = {n, 1 / (2 * g2), n * mu, n * fabs(asinh(mass))};
    const int size = 2 * n * (n + 1);
    const size_t stride = (size / LANES + 1) * LANES; /* keeps each array on a cache line */
    double *memory = aligned_alloc(64, 9 * stride * sizeof *memory);
    if (!memory) return 0;
    double *y = memory, *next = memory + stride, *k[7], *spare;
    for (int stage = 0; stage < 7; stage++) k[stage] = memory + (2 + stage) * stride;

    memset(y, 0, size * sizeof *y);
    for (int i = 0; i < n; i++) {
        y[i] = creal(start[i]);
        y[n + i] = cimag(start[i]);
        y[2 * n + i * n + i] = 1;
    }
    velocity(&model, y, k[0]);
    int evaluations = 1;

    /* With J = 1, dJ / dt is the Hessian, whose norm sets the first step. */
    double h = 3 * pow(tolerance, 0.2) / sqrt(squared_norm(k[0] + 2 * n, 2 * n * n) / n);
    double left = flow_time;
    /* Steps shrink without end on the way to a zero of the determinant. */
    for (int steps = 0; left > 0 && steps < MAX_STEPS && h > 1e-12 * flow_time; steps++) {
        h = fmin(h, left);
        const double error = step(&model, h, y, next, k) / tolerance;
        evaluations += 6;
        if (error <= 1) {
            left -= h;
            spare = y, y = next, next = spare;
            spare = k[0], k[0] = k[6], k[6] = spare; /* the last stage is the next one's first */
        }
        h *= fmin(5, fmax(0.2, 0.9 * pow(error, -0.2)));
    }

    if (left <= 0) {
        for (int i = 0; i < n; i++) field[i] = CMPLX(y[i], y[n + i]);
        *log_det_jacobian = log_determinant(n, y + 2 * n, y + 2 * n + n * n);
    }
    free(memory);
    return left <= 0 ? evaluations : -evaluations;
}
