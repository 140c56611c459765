/* The largest Lyapunov exponent with a hand-written Jacobian, vectorised across cells.
   Compile with -DMODEL=0 (Beddington-Allee), 1 (Beddington) or 2 (Maynard Smith). */
#include <math.h>

#define LANES 64
#define BLOCK 8

typedef struct { double x, y, xx, xy, yx, yy; } Step;

static inline Step step(double x, double y, double first, double second, const double *fixed) {
    Step s;
#if MODEL == 2
    double r = fixed[0], a = fixed[1], b = fixed[2], p = first, c = second;
    double escape = exp(-a * y), crowd = (r - 1) * exp(p * log(x));
    double per = 1 / ((b + x) * (1 + crowd)), growth = r * x * per * escape;
    s.x = growth * x;
    s.xx = growth * (2 - per * (x * (1 + crowd) + p * crowd * (b + x)));
    s.xy = -a * s.x;
    s.yx = c * (1 - escape);
    s.yy = a * c * x * escape;
#else
    double r = first, m = second, q = fixed[MODEL == 0];
    double allee = MODEL == 0 ? x / (fixed[0] + x) : 1;
    double escape = exp(-y), growth = exp(r * (1 - x) - q * y) * allee;
    s.x = growth * x;
    s.xx = growth * (2 - allee - r * x);
    s.xy = -q * s.x;
    s.yx = m * (1 - escape);
    s.yy = m * x * escape;
#endif
    s.y = s.yx * x;
    return s;
}

/* `cells` is a multiple of LANES and `steps` of BLOCK. */
void exponents(long cells, const double *first, const double *second, const double *given,
               double x0, double y0, int transient, int steps, double *out) {
#pragma omp parallel for schedule(dynamic, 16)
    for (long at = 0; at < cells; at += LANES) {
        double x[LANES], y[LANES], u[LANES], v[LANES], sum[LANES];
        const double fixed[3] = {given[0], given[1], given[2]};
        const double *f = first + at, *g = second + at;
        for (int i = 0; i < LANES; i++) x[i] = x0, y[i] = y0, u[i] = 0.6, v[i] = 0.8, sum[i] = 0;
        for (int t = 0; t < transient; t++)
#pragma omp simd
            for (int i = 0; i < LANES; i++) {
                Step s = step(x[i], y[i], f[i], g[i], fixed);
                x[i] = s.x, y[i] = s.y;
            }
        for (int t = 0; t < steps; t += BLOCK) {
            for (int k = 0; k < BLOCK; k++)
#pragma omp simd
                for (int i = 0; i < LANES; i++) {
                    Step s = step(x[i], y[i], f[i], g[i], fixed);
                    double next = s.xx * u[i] + s.xy * v[i];
                    v[i] = s.yx * u[i] + s.yy * v[i];
                    u[i] = next, x[i] = s.x, y[i] = s.y;
                }
#pragma omp simd
            for (int i = 0; i < LANES; i++) {
                double norm = sqrt(u[i] * u[i] + v[i] * v[i]) + 1e-300;
                sum[i] += log(norm), u[i] /= norm, v[i] /= norm;
            }
        }
        for (int i = 0; i < LANES; i++) out[at + i] = sum[i] / steps;
    }
}
