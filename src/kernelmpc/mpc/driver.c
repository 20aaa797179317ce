/* The loop over a batch's rows: their warm starts, and the inputs that need no solve. */

#define REUSE_ERROR 1e-5 /* the error that such an input may have, in its scale */
#define HARD_SOLVE 8     /* iterations. After so many, the active set is taken to change again */
#define ON_PLAN 1e-7     /* a state this close to the planned one differs by the solver's error */

INLINE double distance(const double *a, const double *b, int size) {
  double most = 0;
  for (int i = 0; i < size; i++) most = fabs(a[i] - b[i]) <= most ? most : fabs(a[i] - b[i]);
  return most;
}

/* The last solution's tangent u = u0 + K (x - x0). Returns how far x or u is from that solution. */
APART double tangent(const Memory *m, const double *x, double *u) {
  for (int j = 0; j < NU; j++) {
    u[j] = m->plan[0][NX + j];
    for (int i = 0; i < NX; i++) u[j] += m->gain[i][j] * (x[i] - m->plan[0][i]);
  }
  return fmax(distance(x, m->plan[0], NX), distance(u, m->plan[0] + NX, NU));
}

/* One step on, answer from the last solution if that can be trusted. Returns whether it can. */
APART int reuse(const Batch *batch, int64_t row) {
  Memory *m = batch->memory + row;
  const double *x = batch->x + row * NX, *p = batch->parameters + row * DEPTH * PARAMETERS;
  const int age = ++m->age, planned = age <= m->trust + 1 && age < HORIZON;
  double u[NU];
  m->shift = planned * age;
  if (distance(p, m->parameters, DEPTH * PARAMETERS) > 0) return 0;
  if (age <= m->trust && distance(x, m->plan[age], NX) < ON_PLAN)
    for (int j = 0; j < NU; j++) u[j] = m->plan[age][NX + j];
  else if (!(tangent(m, x, u) < m->radius))
    return 0;
  for (int j = 0; j < NU; j++) batch->u[row * NU + j] = u[j];
  return 1;
}

/* For each lane, the least distance of its plan from a constraint or from a kink of the cost. */
APART vec room(const vec *w) {
  vec least = splat(1);
  for (int k = 0; k <= HORIZON; k++, w += STAGE) {
    const int hard = k < HORIZON ? HARD : 0, soft = k < HORIZON ? SOFT : LAST_SOFT;
    const vec *s = w + (k < HORIZON ? NV : NX);
    for (int i = 0; i < hard; i++) least = smaller(s[i], least);
    for (int i = hard; i < hard + soft; i++) least = smaller(larger(s[i], s[i + soft]), least);
  }
  return least;
}

/* Hold the last solution against the new one in lane l, and so set how far `reuse` may go. */
APART void set_trust(Memory *m, const vec *w, int l, double room) {
  /* The tangent's error grows as the distance squared, until a constraint comes into play. */
  double v[NV], u[NU], change = 0;
  for (int i = 0; i < NV; i++) v[i] = w[i][l];
  const double far = tangent(m, v, u), error = distance(u, v + NX, NU);
  m->radius = fmin(room / 4, far * fmin(4, sqrt(REUSE_ERROR / error) / 2));
  /* A plan changes as the horizon recedes: by about as much in each step, and most near its end. */
  const int shift = m->shift;
  m->trust = 0;
  for (int k = 0; shift && k <= HORIZON / 2 && k + shift < HORIZON; k++) {
    for (int i = 0; i < NV; i++) v[i] = w[k * STAGE + i][l];
    change = fmax(change, distance(v, m->plan[k + shift], NV));
    if (change * fmax(k, shift) > REUSE_ERROR * shift) break;
    m->trust = k;
  }
}

/* How many stages at the end of the new plan in lane l are more like the same stages of the last
 * plan than like the shifted ones. An end that is shaped by the horizon recedes with it. */
APART int fixed_end(const Memory *m, const vec *w, int l) {
  const int shift = m->shift;
  double gain = 0, most = 0;
  int stages = 0;
  for (int k = HORIZON - 1 - shift; k >= 0; k--) {
    for (int i = 0; i < NV; i++) {
      double v = w[k * STAGE + i][l];
      gain += fabs(v - m->plan[k + shift][i]) - fabs(v - m->plan[k][i]);
    }
    if (gain > most) most = gain, stages = HORIZON - k;
  }
  return stages;
}

/* Put a row's plan and multipliers into lane l, `shift` stages on but for their fixed end. */
APART void load(const Batch *batch, int64_t row, int l, vec *parameters) {
  Block *b = batch->block;
  const Memory *m = batch->memory + row;
  const double *x = batch->x + row * NX;
  const int shift = m->shift, joint = HORIZON - (m->fixed ? m->fixed : 1);
  for (int k = 0; k < HORIZON; k++) {
    const int from = k >= joint ? k : k + shift < joint ? k + shift : joint;
    vec *w = b->w + k * STAGE;
    for (int i = 0; i < NV; i++) w[i][l] = m->plan[from][i];
    for (int i = 0; i < HARD + SOFT; i++) w[NV + PAIRS + i][l] = m->multipliers[from][i];
  }
  b->known[l] = m->fixed ? HORIZON : HORIZON - shift;
  for (int i = 0; i < NX; i++) b->w[b->known[l] * STAGE + i][l] = m->plan[HORIZON][i];
  b->mismatch[l] = distance(x, m->plan[m->fixed && joint < shift ? joint : shift], NX);
  if (m->effort >= HARD_SOLVE) b->mismatch[l] = INFINITY;
  for (int i = 0; i < LAST_SOFT; i++) LAST(b->w)[NX + LAST_PAIRS + i][l] = m->last_multipliers[i];
  for (int i = 0; i < NX; i++) b->w[i][l] = b->start[i][l] = x[i];
  for (int i = 0; i < DEPTH * PARAMETERS; i++)
    parameters[i][l] = batch->parameters[row * DEPTH * PARAMETERS + i];
  b->row[l] = row;
}

/* Give the idle lanes the `next` pending rows that `reuse` cannot answer. Returns those lanes. */
APART mask fill(const Batch *batch, int64_t *next, int reusing) {
  Block *b = batch->block;
  vec parameters[DEPTH * PARAMETERS + 1] = {0}, fresh[NP + NV];
  mask lanes = {0};
  for (int l = 0; l < LANES; l++)
    for (; !b->busy[l] && !lanes[l] && *next < batch->rows; ++*next) {
      if (batch->status[*next] != PENDING) continue;
      if (reusing && reuse(batch, *next)) {
        batch->status[*next] = SOLVED;
        continue;
      }
      load(batch, *next, l, parameters);
      lanes[l] = -1;
    }
  if (!any(lanes)) return lanes;
  for (int k = 0; k < DEPTH; k++) {
    hoist(parameters + k * PARAMETERS, fresh);
    blend(P(k), fresh, NP, lanes);
  }
  /* A plan that was shifted is made whole again. */
  for (int k = HORIZON - 1 - HORIZON / 2; k < HORIZON; k++) {
    vec *w = b->w + k * STAGE;
    mask missing = lanes & (b->known <= k);
    if (!any(missing)) continue;
    extend(w, w + NX, P(k), fresh, fresh + NU);
    blend(w + NX, fresh, NU, missing);
    blend(w + STAGE, fresh + NU, NX, missing);
  }
  return lanes;
}

/* Write lane l back to its row. */
APART void store(const Batch *batch, int l, int status) {
  const Block *b = batch->block;
  const int64_t row = b->row[l];
  Memory *m = batch->memory + row;
  if (m->shift && b->left[l] < MAX_ITERATIONS - 1) m->fixed = fixed_end(m, b->w, l);
  for (int k = 0; k < HORIZON; k++) {
    const vec *w = b->w + k * STAGE;
    for (int i = 0; i < NV; i++) m->plan[k][i] = w[i][l];
    for (int i = 0; i < HARD + SOFT; i++) m->multipliers[k][i] = w[NV + PAIRS + i][l];
  }
  for (int i = 0; i < NX; i++) m->plan[HORIZON][i] = LAST(b->w)[i][l];
  for (int i = 0; i < LAST_SOFT; i++) m->last_multipliers[i] = LAST(b->w)[NX + LAST_PAIRS + i][l];
  for (int i = 0; i < DEPTH * PARAMETERS; i++)
    m->parameters[i] = batch->parameters[row * DEPTH * PARAMETERS + i];
  for (int i = 0; i < NU; i++) batch->u[row * NU + i] = m->plan[0][NX + i];
  m->age = m->shift = 0;
  batch->status[row] = status;
}

/* Store the lanes that have converged, with what `reuse` needs. */
APART void finish(const Batch *batch, mask lanes) {
  const Block *b = batch->block;
  vec gain[NX * NU], rooms = room(b->w);
  feedback(b->cache, P(0), gain);
  for (int l = 0; l < LANES; l++) {
    if (!lanes[l]) continue;
    Memory *m = batch->memory + b->row[l];
    if (batch->mode == WARM) {
      set_trust(m, b->w, l, rooms[l]);
      m->effort = MAX_ITERATIONS - b->left[l];
    }
    for (int i = 0; i < NX * NU; i++) m->gain[i / NU][i % NU] = gain[i][l];
    store(batch, l, SOLVED);
  }
}

/* Solve the pending rows. One that fails stays pending, and keeps its plan. A lane takes the next
 * row as soon as it is idle, so none waits for a slow neighbour. */
void solve(const Batch *batch) {
  for (int64_t next = 0;;) {
    mask fresh = fill(batch, &next, batch->mode == WARM), infeasible;
    if (any(fresh)) begin(batch->block, fresh, batch->mode);
    if (!any(batch->block->busy)) return;
    mask converged = iterate(batch, batch->mode, &infeasible);
    if (any(converged)) finish(batch, converged);
    for (int l = 0; l < LANES; l++)
      if (infeasible[l]) store(batch, l, INFEASIBLE);
  }
}

const Newton *newton_method(void) {
  static const Newton method = {fill, begin, newton, iterate, store};
  return &method;
}
int64_t memory_size(void) { return sizeof(Memory) / sizeof(double); }
int64_t block_size(void) { return sizeof(Block) / sizeof(double); }
