/* SEIR2 by the classical Runge-Kutta method in steps of one day, 16 draws at a time. */
typedef double lanes __attribute__((vector_size(128), aligned(8)));
enum { Su, Eu, Iu, Su2, Sv, Ev, Iv, Sv2, R, STATES };
static const double mu = 4.383561643835616e-5;

static inline __attribute__((always_inline)) void rates(const lanes *y, const lanes *beta, lanes *d) {
    lanes N = y[Su] + y[Eu] + y[Iu] + y[Su2] + y[Sv] + y[Ev] + y[Iv] + y[Sv2] + y[R];
    lanes force = *beta * (y[Iu] + y[Iv]) / N, weak = 0.3 * force, born = 0.5 * mu * N;
    d[Su] = born - (force + mu) * y[Su];
    d[Eu] = force * (y[Su] + y[Su2]) - (0.1 + mu) * y[Eu];
    d[Iu] = 0.1 * y[Eu] - (0.2 + mu) * y[Iu];
    d[Su2] = 0.1 * y[Iu] - (force + mu) * y[Su2];
    d[Sv] = born - (weak + mu) * y[Sv];
    d[Ev] = weak * (y[Sv] + y[Sv2]) - (0.1 + mu) * y[Ev];
    d[Iv] = 0.1 * y[Ev] - (0.2 + mu) * y[Iv];
    d[Sv2] = 0.08 * y[Iv] - (weak + mu) * y[Sv2];
    d[R] = 0.1 * y[Iu] + 0.12 * y[Iv] - mu * y[R];
}

void run(const double *start, const lanes *betas, lanes *out, int draws) {
    for (int block = 0; block < draws / 16; block++) {
        lanes y[STATES], trial[STATES], slope[STATES], sum[STATES];
        for (int i = 0; i < STATES; i++) y[i] = start[i] + (lanes){0};
        for (int day = 0; day <= 1095; day++) {
            *out++ = y[Iu];
            *out++ = y[Iv];
            rates(y, betas + block, sum);
            for (int i = 0; i < STATES; i++) trial[i] = y[i] + 0.5 * sum[i];
            rates(trial, betas + block, slope);
            for (int i = 0; i < STATES; i++) sum[i] += 2 * slope[i], trial[i] = y[i] + 0.5 * slope[i];
            rates(trial, betas + block, slope);
            for (int i = 0; i < STATES; i++) sum[i] += 2 * slope[i], trial[i] = y[i] + slope[i];
            rates(trial, betas + block, slope);
            for (int i = 0; i < STATES; i++) y[i] += (sum[i] + slope[i]) * (1.0 / 6);
        }
    }
}
