// A DGM network or an MLP with its derivative channels, forwards and backwards, a few points at a time.
//
// A block of points goes through every layer and back while it is still in cache. Each lane of a vector is one point.
// The gradient is summed lane by lane, so the same pass gives the rows of a Jacobian or, added up, a gradient.
//
// build.py puts these before this file:
//   REAL, GATED, INPUTS, OUTPUTS, CHANNELS
//   PRODUCT(T)              the terms T(channel, count, left, right) of the jet of a * b
//   TANH(CHAIN, PRIME)      the same for tanh(a), with those of tanh'(a) where the chain rule first needs them
//   INPUT(T)                the terms T(number, channel, input, source) of the jet of the network's input
// No header is included, so that it compiles in a second or two.

#ifndef VECTOR_BYTES
#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#elif defined(__AVX__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16  // NEON or SSE
#endif
#endif

#define INLINE static inline __attribute__((always_inline))
#define APART static __attribute__((noinline))
#define UNROLLED _Pragma("GCC unroll 128") for

using Real = REAL;
using Long = long long;
typedef Real Vector __attribute__((vector_size(VECTOR_BYTES)));
using Bits = decltype(Vector{} < Vector{});

constexpr int LANES = VECTOR_BYTES / sizeof(Real);
// Vectors of points in a block. Two halve the traffic of the gradient; more push the paper's network out of L2.
constexpr int BLOCK = CHANNELS > 8 ? 1 : 2;
constexpr int COLUMNS = BLOCK * CHANNELS;

// What kernel.py asks for. The points come in runs of equal length, and a task is LANES runs side by side.
struct Job {
  const Real *weights;  // the first, hidden and last matrices, each by rows
  const Real *inputs;   // (points, INPUTS)
  const Real *factors;  // one for each term of INPUT
  const Real *seeds;    // (seed_count, points, CHANNELS, OUTPUTS), or null for the forward pass alone
  Real *results;        // (points, CHANNELS, OUTPUTS), (runs, seed_count, size) or, if summed, (tasks, size)
  Vector *scratch;      // scratch_vectors(job) for each thread
  Long width, depth, size, points, run, seed_count, summed, next_task, next_thread;
};

// Jets

struct Jet {
  Vector c[CHANNELS];
};

// One unit of a layer, at all the points of a block.
struct Unit {
  Jet at[BLOCK];
  Vector &operator[](int column) { return reinterpret_cast<Vector *>(at)[column]; }
  Vector operator[](int column) const { return reinterpret_cast<const Vector *>(at)[column]; }
};

#define TERM(channel, count, left, right) r.c[channel] += Real(count) * a.c[left] * b.c[right];

// r + a * b.
INLINE Jet product(const Jet &a, const Jet &b, Jet r = {}) {
  PRODUCT(TERM)
  return r;
}

// r + the gradient with respect to a, where e is that with respect to a * b.
INLINE Jet pull(const Jet &e, const Jet &b, Jet r = {}) {
#define TRANSPOSED(channel, count, left, right) r.c[left] += Real(count) * e.c[channel] * b.c[right];
  PRODUCT(TRANSPOSED)
  return r;
}

INLINE Jet operator-(Jet a) {
  UNROLLED(int k = 0; k < CHANNELS; k++) a.c[k] = -a.c[k];
  return a;
}

INLINE Jet one_minus(const Jet &a) {
  Jet r = -a;
  r.c[0] += Real(1);
  return r;
}

// The gradient with respect to the argument of a = tanh(.), whose derivative is the jet of 1 - a * a.
INLINE Jet through_tanh(const Jet &e, const Jet &a) { return pull(e, one_minus(product(a, a))); }

// tanh x = 1 - 2 / (exp(2x) + 1), to a few units of round-off of 1. A NaN stays one.
INLINE Vector tanh_of(Vector x) {
  constexpr bool single = sizeof(Real) == 4;
  constexpr int mantissa = single ? 23 : 52, degree = single ? 6 : 12;
  const Vector limit = Vector{} + Real(20), rounder = Vector{} + Real(3LL << (mantissa - 1));
  x = x > limit ? limit : x;
  x = x < -limit ? -limit : x;
  // exp(2x) = 2^n exp(r). Adding the rounder leaves the integer n in the last bits.
  Vector shifted = x * Real(2 / 0.693147180559945309) + rounder;
  Vector r = x + x - (shifted - rounder) * Real(0.693147180559945309);
  double coefficient = 1;
  UNROLLED(int k = 2; k <= degree; k++) coefficient /= k;
  Vector series = Vector{} + Real(coefficient);
  UNROLLED(int k = degree; k > 0; k--) series = series * r + Real(coefficient *= k);
  Vector exponential = series * (Vector)(((Bits)shifted + (single ? 127 : 1023)) << mantissa);
  return Real(1) - Real(2) / (exponential + Real(1));
}

// The jet of tanh(a), where the first channel of a has been replaced by its tanh already.
INLINE Jet tanh_jet(const Jet &a) {
  Jet r = {}, prime = {};
  r.c[0] = a.c[0], prime.c[0] += Real(1);
#define CHAIN(channel, count, left, right) r.c[channel] += Real(count) * prime.c[left] * a.c[right];
#define PRIME(channel, count, left, right) prime.c[channel] -= Real(count) * r.c[left] * r.c[right];
  TANH(CHAIN, PRIME)
  return r;
}

// Matrix products, in tiles that fit sixteen registers

constexpr int TILE = 4;

// With AVX, a compiler would sooner load a vector again at each use than give it a register, which is far slower.
INLINE Vector held(Vector value) {
#if defined(__AVX__) && VECTOR_BYTES == 32
  asm("" : "+x"(value));
#endif
  return value;
}

// out[i] (+)= the sum over j of w[i * down + j * across] in[j], for ROWS units and the columns from FIRST on.
template <bool ADD, int ROWS, int FIRST = 0>
INLINE void product_rows(const Real *w, Long down, Long across, const Unit *in, Long count, Unit *out) {
  constexpr int LEFT = COLUMNS - FIRST, WIDE = LEFT == 4 ? 2 : LEFT < 3 ? LEFT : 3;
  constexpr int END = WIDE == 3 ? FIRST + (LEFT - (LEFT % 3 == 1) * 4) / 3 * 3 : COLUMNS;
  _Pragma("GCC unroll 1") for (int k = FIRST; k < END; k += WIDE) {
    Vector sum[ROWS][WIDE];
    UNROLLED(int i = 0; i < ROWS; i++) UNROLLED(int c = 0; c < WIDE; c++) sum[i][c] = ADD ? out[i][k + c] : Vector{};
    _Pragma("GCC unroll 2") for (Long j = 0; j < count; j++) {
      Vector x[WIDE];
      UNROLLED(int c = 0; c < WIDE; c++) x[c] = held(in[j][k + c]);
      UNROLLED(int i = 0; i < ROWS; i++) UNROLLED(int c = 0; c < WIDE; c++)
        sum[i][c] += w[i * down + j * across] * x[c];
    }
    UNROLLED(int i = 0; i < ROWS; i++) UNROLLED(int c = 0; c < WIDE; c++) out[i][k + c] = sum[i][c];
  }
  if constexpr (END < COLUMNS) product_rows<ADD, ROWS, END>(w, down, across, in, count, out);
}

template <bool ADD>
INLINE void multiply(const Real *w, Long down, Long across, const Unit *in, Long count, Unit *out, Long rows) {
  Long i = 0;
  for (; i + TILE <= rows; i += TILE) product_rows<ADD, TILE>(w + i * down, down, across, in, count, out + i);
  for (; i < rows; i++) product_rows<ADD, 1>(w + i * down, down, across, in, count, out + i);
}

// g[i * down + j] += the sum over the columns of e[i] in[j], for ROWS values of i and every j below count.
template <int ROWS, int WIDE>
INLINE void outer_rows(const Unit *e, const Unit *in, Long count, Vector *g, Long down) {
  Long j = 0;
  for (; j + WIDE <= count; j += WIDE) {
    Vector sum[ROWS][WIDE];
    UNROLLED(int i = 0; i < ROWS; i++) UNROLLED(int c = 0; c < WIDE; c++) sum[i][c] = g[i * down + j + c];
    _Pragma("GCC unroll 8") for (int k = 0; k < COLUMNS; k++) {
      Vector d[ROWS];
      UNROLLED(int i = 0; i < ROWS; i++) d[i] = held(e[i][k]);
      UNROLLED(int c = 0; c < WIDE; c++) {
        const Vector x = held(in[j + c][k]);
        UNROLLED(int i = 0; i < ROWS; i++) sum[i][c] += d[i] * x;
      }
    }
    UNROLLED(int i = 0; i < ROWS; i++) UNROLLED(int c = 0; c < WIDE; c++) g[i * down + j + c] = sum[i][c];
  }
  if constexpr (WIDE > 1) outer_rows<ROWS, 1>(e, in + j, count - j, g + j, down);
}

// Layers

// The network's input at the points of a block: each value, then 1, and the size of each term of its jet.
#define COUNT(number, channel, input, source) +1
struct Input {
  Vector value[INPUTS + 1], term[0 INPUT(COUNT)];
};

// Some rows of a matrix. Each has the weights of the units of a state, then of any inputs, then a bias.
struct Affine {
  Long first, rows, units;
  bool fed;
  Long stride() const { return units + fed * INPUTS + 1; }
  Long end() const { return first + rows * stride(); }
};

// The work of one thread.
struct Pass {
  const Real *weights;
  Vector *gradient;
  Input y[BLOCK];
};

#define EACH(count) for (Long i = 0; i < count; i++) UNROLLED(int b = 0; b < BLOCK; b++)

APART void apply(const Pass &pass, Affine a, const Unit *in, Unit *out) {
  const Real *w = pass.weights + a.first;
  const Long stride = a.stride();
  multiply<false>(w, stride, 1, in, a.units, out, a.rows);
  EACH(a.rows) {
    const Real *row = w + i * stride;
    Jet r = out[i].at[b];
    r.c[0] += row[stride - 1];
#define FEED(number, channel, input, source) r.c[channel] += row[a.units + input] * pass.y[b].term[number];
    if (a.fed) { INPUT(FEED) }
    out[i].at[b] = r;
  }
}

// Add to the gradient of the rows, given that of their output, and to that of their state in `before`.
APART void apply_back(const Pass &pass, Affine a, const Unit *in, const Unit *e, Unit *before) {
  Vector *g = pass.gradient + a.first;
  const Long stride = a.stride();
  Long row = 0;
  for (; row + 3 <= a.rows; row += 3) outer_rows<3, TILE>(e + row, in, a.units, g + row * stride, stride);
  if (a.rows - row == 2) outer_rows<2, TILE>(e + row, in, a.units, g + row * stride, stride);
  if (a.rows - row == 1) outer_rows<1, TILE>(e + row, in, a.units, g + row * stride, stride);
  for (Long i = 0; i < a.rows; i++) {
    Vector sum[INPUTS + 1] = {};
    UNROLLED(int b = 0; b < BLOCK; b++) {
      sum[INPUTS] += e[i].at[b].c[0];
#define FEED_BACK(number, channel, input, source) sum[input] += e[i].at[b].c[channel] * pass.y[b].term[number];
      if (a.fed) { INPUT(FEED_BACK) }
    }
    if (a.fed) UNROLLED(int k = 0; k < INPUTS; k++) g[i * stride + a.units + k] += sum[k];
    g[i * stride + stride - 1] += sum[INPUTS];
  }
  multiply<true>(pass.weights + a.first, 1, stride, e, a.rows, before, a.units);
}

APART void activate(Unit *units, Long count) {
  // Each tanh is a long chain of operations. In a loop of their own, several are under way at once.
  EACH(count) units[i].at[b].c[0] = tanh_of(units[i].at[b].c[0]);
  EACH(count) units[i].at[b] = tanh_jet(units[i].at[b]);
}

INLINE void clear(void *memory, Long bytes) { __builtin_memset(memory, 0, bytes); }

// A hidden layer finds its state s at the start of its TAPE, and leaves the next state after the end. The results of
// its tanh are KEPT apart. Going back, it turns the gradient e of the next state into that of s, in SPARE more room.
// Each is counted in states, of n units.
#if GATED
constexpr int TAPE = 2, KEPT = 4, SPARE = 5;  // s and s * R; the gates G, Z, R and H

INLINE Affine hidden(Long first, Long n) { return {first, 4 * n, n, true}; }

INLINE void layer(const Pass &pass, Long first, Long n, Unit *s, Unit *g) {
  Unit *z = g + n, *r = z + n, *h = r + n, *sr = s + n, *next = sr + n;
  const Affine gates = {first, 3 * n, n, true}, candidate = {gates.end(), n, n, true};
  apply(pass, gates, s, g), activate(g, 3 * n);
  EACH(n) sr[i].at[b] = product(s[i].at[b], r[i].at[b]);
  apply(pass, candidate, sr, h), activate(h, n);
  EACH(n) next[i].at[b] = product(one_minus(g[i].at[b]), h[i].at[b], product(z[i].at[b], s[i].at[b]));
}

INLINE void layer_back(const Pass &pass, Long first, Long n, const Unit *s, const Unit *g, Unit *e) {
  const Unit *z = g + n, *r = z + n, *h = r + n, *sr = s + n;
  Unit *eg = e + n, *ez = eg + n, *er = ez + n, *eh = er + n, *esr = eh + n;
  const Affine gates = {first, 3 * n, n, true}, candidate = {gates.end(), n, n, true};
  EACH(n) {
    const Jet next = e[i].at[b];
    eg[i].at[b] = through_tanh(-pull(next, h[i].at[b]), g[i].at[b]);
    eh[i].at[b] = through_tanh(pull(next, one_minus(g[i].at[b])), h[i].at[b]);
    ez[i].at[b] = through_tanh(pull(next, s[i].at[b]), z[i].at[b]);
    e[i].at[b] = pull(next, z[i].at[b]), esr[i].at[b] = {};
  }
  apply_back(pass, candidate, sr, eh, esr);
  EACH(n) {
    er[i].at[b] = through_tanh(pull(esr[i].at[b], s[i].at[b]), r[i].at[b]);
    e[i].at[b] = pull(esr[i].at[b], r[i].at[b], e[i].at[b]);
  }
  apply_back(pass, gates, s, eg, e);
}
#else
constexpr int TAPE = 1, KEPT = 1, SPARE = 1;

INLINE Affine hidden(Long first, Long n) { return {first, n, n, false}; }

INLINE void layer(const Pass &pass, Long first, Long n, Unit *s, Unit *next) {
  apply(pass, hidden(first, n), s, next), activate(next, n);
  EACH(n) s[n + i].at[b] = next[i].at[b];
}

INLINE void layer_back(const Pass &pass, Long first, Long n, const Unit *s, const Unit *next, Unit *e) {
  EACH(n) e[n + i].at[b] = through_tanh(e[i].at[b], next[i].at[b]), e[i].at[b] = {};
  apply_back(pass, hidden(first, n), s, e + n, e);
}
#endif

// The whole network

// Where a job's matrices lie among the weights, and how many units its tape and so on take for one block.
struct Network {
  Long n, depth, layer_size, tape_units, kept_units, units;
  Affine first, last;

  Network(const Job &job) : n(job.width), depth(job.depth), layer_size(hidden(0, n).end()) {
    first = {0, n, 0, true}, last = {first.end() + depth * layer_size, OUTPUTS, n, false};
    tape_units = (depth * TAPE + 1) * n, kept_units = depth * KEPT * n;
    units = OUTPUTS + kept_units + tape_units + (1 + SPARE) * n;
  }

  void forward(const Pass &pass, Unit *output, Unit *tape, Unit *kept) const {
    apply(pass, first, tape, tape), activate(tape, n);
    for (Long k = 0; k < depth; k++)
      layer(pass, first.end() + k * layer_size, n, tape + k * TAPE * n, kept + k * KEPT * n);
    apply(pass, last, tape + depth * TAPE * n, output);
  }

  void backward(const Pass &pass, const Unit *seed, Unit *tape, const Unit *kept) const {
    Unit *e = tape + tape_units;
    clear(e, n * sizeof(Unit)), apply_back(pass, last, tape + depth * TAPE * n, seed, e);
    for (Long k = depth; k--;)
      layer_back(pass, first.end() + k * layer_size, n, tape + k * TAPE * n, kept + k * KEPT * n, e);
    EACH(n) e[i].at[b] = through_tanh(e[i].at[b], tape[i].at[b]);
    apply_back(pass, first, tape, e, e);
  }
};

INLINE Long divide_up(Long a, Long b) { return (a + b - 1) / b; }

// Call visit(b, lane, point) for the points that are `offset` and more into each run of a task.
template <class Visit>
INLINE void each_point(const Job &job, Long task, Long offset, Visit visit) {
  for (int b = 0; b < BLOCK && offset + b < job.run; b++)
    for (int lane = 0; lane < LANES; lane++)
      if (Long point = (task * LANES + lane) * job.run + offset + b; point < job.points) visit(b, lane, point);
}

APART void store_gradients(const Job &job, Long task, const Vector *gradients) {
  const Long size = job.seed_count * job.size, runs = divide_up(job.points, job.run);
  const Real *numbers = reinterpret_cast<const Real *>(gradients);
  if (job.summed)
    for (Long k = 0; k < size; k++) {
      Real sum = 0;
      UNROLLED(int lane = 0; lane < LANES; lane++) sum += numbers[k * LANES + lane];
      job.results[task * size + k] = sum;
    }
  else
    for (Long lane = 0, run = task * LANES; lane < LANES && run < runs; lane++, run++)
      for (Long k = 0; k < size; k++) job.results[run * size + k] = numbers[k * LANES + lane];
}

APART void do_task(const Job &job, Long task, Vector *scratch) {
  const Network network(job);
  Unit *output = reinterpret_cast<Unit *>(scratch), *kept = output + OUTPUTS, *tape = kept + network.kept_units;
  Vector *gradients = scratch + network.units * COLUMNS;
  clear(gradients, job.seed_count * job.size * sizeof(Vector));
  for (Long offset = 0; offset < job.run; offset += BLOCK) {
    Pass pass = {job.weights, gradients, {}};
    each_point(job, task, offset, [&](int b, int lane, Long point) {
      for (int k = 0; k < INPUTS; k++) pass.y[b].value[k][lane] = job.inputs[point * INPUTS + k];
    });
    for (Input &y : pass.y) {
      y.value[INPUTS] += Real(1);
#define SIZE(number, channel, input, source) y.term[number] = job.factors[number] * y.value[source];
      INPUT(SIZE)
    }
    network.forward(pass, output, tape, kept);
    auto each_output = [&](auto visit) {
      each_point(job, task, offset, [&](int b, int lane, Long point) {
        for (int c = 0; c < CHANNELS; c++)
          for (int i = 0; i < OUTPUTS; i++)
            visit(reinterpret_cast<Real *>(output[i].at[b].c + c)[lane], (point * CHANNELS + c) * OUTPUTS + i);
      });
    };
    if (!job.seeds) each_output([&](Real value, Long place) { job.results[place] = value; });
    for (Long k = 0; k < job.seed_count; k++, pass.gradient += job.size) {
      const Real *seeds = job.seeds + k * job.points * CHANNELS * OUTPUTS;
      clear(output, OUTPUTS * sizeof(Unit));
      each_output([&](Real &value, Long place) { value = seeds[place]; });
      network.backward(pass, output, tape, kept);
    }
  }
  if (job.seeds) store_gradients(job, task, gradients);
}

extern "C" {

int lanes() { return LANES; }

Long tasks(const Job *job) { return divide_up(job->points, LANES * job->run); }

Long scratch_vectors(const Job *job) { return Network(*job).units * COLUMNS + job->seed_count * job->size; }

// Any number of threads call this at once. Each task has results of its own, so it matters not who takes which.
void work(Job *job) {
  Vector *scratch = job->scratch + __atomic_fetch_add(&job->next_thread, 1, __ATOMIC_RELAXED) * scratch_vectors(job);
  for (Long task; (task = __atomic_fetch_add(&job->next_task, 1, __ATOMIC_RELAXED)) < tasks(job);)
    do_task(*job, task, scratch);
}
}
