/* Nesterov's method for a = b = t^3 on Rosenbrock's function, recording f at each step. */
void nesterov(double *restrict x, double *restrict values, int n, int steps, double h) {
    double y[n], grad[n];
    for (int i = 0; i < n; i++) y[i] = x[i];
    for (int step = 0; step < steps; step++) {
        double k = step + 1, now = k * k * k, mass = now + (k + 1) * (k + 1) * (k + 1);
        double mu = ((k - 1) * (k - 1) * (k - 1) + now) / mass, eta = 2 * h * h * now / mass;
        double value = 0, carried = 0;
        for (int i = 0; i < n - 1; i++) {
            double gap = x[i + 1] - x[i] * x[i], rest = 1 - x[i];
            value += rest * rest + 100 * gap * gap;
            grad[i] = carried - 2 * rest - 400 * x[i] * gap;
            carried = 200 * gap;
        }
        grad[n - 1] = carried;
        values[step] = value;
        for (int i = 0; i < n; i++) {
            double next = x[i] - eta * grad[i];
            x[i] = next + mu * (next - y[i]);
            y[i] = next;
        }
    }
}
