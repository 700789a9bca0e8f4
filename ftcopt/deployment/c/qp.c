
/* Minimises x'Hx / 2 + g'x with bounds on x and on A x, by the dual active-set method of Goldfarb
   and Idnani (Math. Program. 27 (1983) 1). With H = L L' and L^-1 N = Q [R; 0] for the active
   normals N, it keeps J = L^-T Q and R. The caller judges whatever point it ends at. */
struct qp {
  int n, m, count;          /* variables, rows of A, active constraints */
  const double *A;
  double *J, *R, *d, *r, *u;
  double *active;           /* 1 + a constraint's place; negative at its upper bound */
};

/* Row k of [I; A] times v. */
static double qp_row(const struct qp *q, int k, const double *v) {
  double sum = 0;
  int i;
  if (k < q->n) return v[k];
  for (i = 0; i < q->n; ++i) sum += q->A[k - q->n + i * q->m] * v[i];
  return sum;
}

static void qp_rotate(double *a, double *b, int count, int stride, double c, double s) {
  for (; count > 0; --count, a += stride, b += stride) {
    const double first = c * *a + s * *b;
    *b = c * *b - s * *a;
    *a = first;
  }
}

/* J = L^-T, with R as room for L. Returns 0 unless H is positive definite. */
static int qp_factor(struct qp *q, const double *H, int diagonal) {
  const int n = q->n;
  double *L = q->R;
  int i, j, k;
  for (j = 0; j < n; ++j) {
    for (i = j; i < n; ++i) {
      double sum = diagonal ? (i == j ? H[i] : 0) : H[i + j * n];
      for (k = 0; k < j; ++k) sum -= L[i + k * n] * L[j + k * n];
      if (i == j && !(sum > 0)) return 0;
      L[i + j * n] = i == j ? sqrt(sum) : sum / L[j + j * n];
    }
  }
  for (j = 0; j < n; ++j) {
    for (i = n - 1; i >= 0; --i) {
      double sum = i == j;
      for (k = i + 1; k <= j; ++k) sum -= L[k + i * n] * q->J[k + j * n];
      q->J[i + j * n] = sum / L[i + i * n];
    }
  }
  return 1;
}

/* Makes the constraint active whose normal, times J, is in d. */
static void qp_add(struct qp *q) {
  const int n = q->n;
  int j;
  for (j = n - 1; j > q->count; --j) {
    const double size = hypot(q->d[j - 1], q->d[j]);
    if (q->d[j] == 0) continue;
    qp_rotate(q->J + (j - 1) * n, q->J + j * n, n, 1, q->d[j - 1] / size, q->d[j] / size);
    q->d[j - 1] = size;
  }
  for (j = 0; j <= q->count; ++j) q->R[j + q->count * n] = q->d[j];
  ++q->count;
}

static void qp_drop(struct qp *q, int place) {
  const int n = q->n;
  int i, j;
  for (j = place; j < q->count; ++j) {
    q->u[j] = q->u[j + 1];
    q->active[j] = q->active[j + 1];
  }
  --q->count;
  for (j = place; j < q->count; ++j)
    for (i = 0; i <= j + 1; ++i) q->R[i + j * n] = q->R[i + (j + 1) * n];
  for (j = place; j < q->count; ++j) {
    double *top = q->R + j + j * n;
    const double size = hypot(top[0], top[1]), c = top[0] / size, s = top[1] / size;
    qp_rotate(top, top + 1, q->count - j, n, c, s);
    qp_rotate(q->J + j * n, q->J + (j + 1) * n, n, 1, c, s);
  }
}

/* One step towards the constraint in active[count], which x misses by `gap`. Returns 1 once that
   is active, 0 if another was dropped first, and -1 if nothing can meet it. */
static int qp_step(struct qp *q, double *x, double gap) {
  const int n = q->n, k = (int) fabs(q->active[q->count]) - 1;
  const double sign = q->active[q->count] > 0 ? 1 : -1;
  double free_part = 0, whole = 0, partial = casadi_inf, full, length;
  int i, j, leaving = -1;
  for (j = 0; j < n; ++j) {
    q->d[j] = sign * qp_row(q, k, q->J + j * n);
    whole += q->d[j] * q->d[j];
    if (j >= q->count) free_part += q->d[j] * q->d[j];
  }
  for (i = q->count - 1; i >= 0; --i) {
    q->r[i] = q->d[i];
    for (j = i + 1; j < q->count; ++j) q->r[i] -= q->R[i + j * n] * q->r[j];
    q->r[i] /= q->R[i + i * n];
    if (q->r[i] > 0 && q->u[i] / q->r[i] < partial) partial = q->u[i] / q->r[i], leaving = i;
  }
  full = free_part > 1e-20 * whole ? gap / free_part : casadi_inf;
  length = full < partial ? full : partial;
  if (!(length < casadi_inf)) return -1;
  for (j = q->count; j < n && full < casadi_inf; ++j)
    for (i = 0; i < n; ++i) x[i] += length * q->d[j] * q->J[i + j * n];
  for (i = 0; i < q->count; ++i) q->u[i] -= length * q->r[i];
  q->u[q->count] += length;
  if (full <= partial) qp_add(q);
  else qp_drop(q, leaving);
  return full <= partial;
}

/* arg is (H, g, A, lba, uba, lbx, ubx), and res is (x, cost, lam_a, lam_x). */
static void solve_qp(int n, int m, int diagonal, const double **arg, double **res, double *room) {
  struct qp q;
  double *x, *lam;
  int i, j, k, outcome = 1, left = $iterations * (n + m + 2);
  q.n = n, q.m = m, q.count = 0, q.A = arg[2];
  q.J = room, q.R = q.J + n * n, q.d = q.R + n * n, q.r = q.d + n, q.u = q.r + n;
  q.active = q.u + n + 1, x = q.active + n + 1, lam = x + n;
  for (k = 0; k < n + m; ++k) lam[k] = 0;
  if (!qp_factor(&q, arg[0], diagonal)) outcome = -1;
  for (i = 0; i < n; ++i) x[i] = outcome < 0 ? casadi_nan : 0;
  for (j = 0; j < n && outcome > 0; ++j) {
    double along = 0;
    for (i = 0; i < n; ++i) along += q.J[i + j * n] * arg[1][i];
    for (i = 0; i < n; ++i) x[i] -= along * q.J[i + j * n];
  }
  for (; outcome >= 0 && left > 0; --left) {
    double worst = outcome ? 1e-10 : -casadi_inf, chosen = outcome ? 0 : q.active[q.count];
    for (k = 0; k < n + m; ++k) {
      double value, under, over;
      /* After a drop it goes on with the same constraint. lam marks those that are active. */
      if (outcome ? lam[k] != 0 : k + 1 != fabs(chosen)) continue;
      value = qp_row(&q, k, x);
      under = (k < n ? arg[5][k] : arg[3][k - n]) - value;
      over = value - (k < n ? arg[6][k] : arg[4][k - n]);
      if (!outcome) worst = chosen > 0 ? under : over;
      if (outcome && under > worst) worst = under, chosen = k + 1;
      if (outcome && over > worst) worst = over, chosen = -k - 1;
    }
    if (chosen == 0) break;
    if (outcome) q.active[q.count] = chosen, q.u[q.count] = 0;
    outcome = qp_step(&q, x, worst);
    for (k = 0; k < n + m; ++k) lam[k] = 0;
    for (i = 0; i < q.count; ++i) lam[(int) fabs(q.active[i]) - 1] = 1;
  }
  for (i = 0; i < q.count; ++i)
    lam[(int) fabs(q.active[i]) - 1] = q.active[i] > 0 ? -q.u[i] : q.u[i];
  for (i = 0; i < n && res[0]; ++i) res[0][i] = x[i];
  for (i = 0; i < m && res[2]; ++i) res[2][i] = lam[n + i];
  for (i = 0; i < n && res[3]; ++i) res[3][i] = lam[i];
}

