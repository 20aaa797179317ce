/* Runs a program on forms, or on plain numbers. program.py writes the programs. */

/* A choice that a set leaves open is followed both ways, this many times in one run. */
enum { FORKS = 4 };

typedef struct {
    int32_t op, out, x, y, z, flags;
    double relative, absolute;
} Instruction;

/* The registers hold the inputs, then the constants, then what is computed. The first `prelude`
 * instructions depend on no input, and run once. GAUSSIANS finds its table at `tables + z`. */
typedef struct {
    int64_t inputs, constants, registers, prelude, length, outputs, cost;
    const double *values, *tables;
    const Instruction *code;
    const int32_t *results;
} Program;

/* What one run of a set keeps between programs. Bit i of `path` settles its fork i, and `tested[i]`
 * is the number that was tested there, with the range that it has on this path. */
typedef struct {
    int symbols, capacity, forks, path;
    int64_t work;
    Form *tested;
} Run;

static Form *new_forms(int64_t count, int capacity) {
    const size_t head = (count * sizeof(Form) / sizeof(vec) + 1) * sizeof(vec);
    const int blocks = blocks_for(capacity);
    Form *forms = aligned_alloc(sizeof(vec), head + count * blocks * sizeof(vec));
    if (!forms) abort();
    for (int64_t i = 0; i < count; i++) forms[i] = (Form){.a = (vec *)((char *)forms + head) + i * blocks};
    return forms;
}

/* A whole number that x settles: `under` where x < edge, and `over` elsewhere, unless they are
 * further apart. */
static inline void choose(Form *out, const Form *x, double edge, double under, double over,
                          int flags, Run *run) {
    if (under == over) return exactly(out, under);
    if (!(flags & FORKED && fabs(over - under) == 1 && run->forks < FORKS))
        return between(out, least(under, over), most(under, over));
    Form *tested = run->tested + run->forks;
    const int side = run->path >> run->forks++ & 1;
    copy(tested, x);
    *(side ? &tested->lo : &tested->hi) = edge;
    exactly(out, side ? over : under);
}

static inline void select_form(Form *out, const Form *test, const Form *yes, const Form *no) {
    if (test->lo > 0 || test->hi < 0) copy(out, yes);
    else if (test->lo == 0 && test->hi == 0) copy(out, no);
    else if (yes->ok && no->ok) either(out, yes, no);
    else out->ok = 0;
}

static void enclose_code(const Program *p, int first, int end, Form *registers, Run *run) {
    for (const Instruction *i = p->code + first; i < p->code + end; i++) {
        Form *out = registers + i->out;
        const Form *x = registers + i->x, *y = registers + i->y;
        if (!x->ok || (!y->ok && i->op != SELECT)) {
            out->ok = 0;
            continue;
        }
        switch (i->op) {
        case COPY: copy(out, x); break;
        case ADD: add(out, x, y); break;
        case SUB: subtract(out, x, y); break;
        case MUL: multiply(out, x, y); break;
        case NEG: negate(out, x); break;
        case FABS: absolute(out, x); break;
        case FMAX: extreme(out, x, y, 1); break;
        case FMIN: extreme(out, x, y, -1); break;
        case FLOOR: choose(out, x, floor(x->hi), floor(x->lo), floor(x->hi), i->flags, run); break;
        case NEGATIVE: choose(out, x, 0, x->lo < 0, x->hi < 0, i->flags, run); break;
        case SELECT: select_form(out, x, y, registers + i->z); break;
        case GAUSSIANS: gaussians(out, p->tables + i->z, registers, &run->work); break;
        default: apply(out, i->op, x, y->c); run->work += 8;
        }
        if (!out->ok) continue;
        if (i->absolute > 0) blur(out, i->relative, i->absolute);
        /* A remainder that is used twice could cancel, but only as a symbol. */
        if (i->flags & SHARED && out->r > 0x1p-12 * out->spread && out->r > 0x1p-44 * fabs(out->c) &&
            out->lo < out->hi && run->symbols < run->capacity)
            name_remainder(out, run->symbols++);
        run->work += 12 + out->blocks;
    }
}

static inline void enclose(const Program *p, Form *registers, Run *run) {
    enclose_code(p, p->prelude, p->length, registers, run);
}

static Form *new_registers(const Program *p, int capacity) {
    Form *registers = new_forms(p->registers, capacity);
    for (int i = 0; i < p->constants; i++) exactly(registers + p->inputs + i, p->values[i]);
    enclose_code(p, 0, p->prelude, registers, &(Run){.forks = FORKS});
    return registers;
}

/* Plain floating point, which proves nothing. It guides the search. */
static void compute_code(const Program *p, int first, int end, double *registers, int rounded) {
    for (const Instruction *i = p->code + first; i < p->code + end; i++) {
        const double x = registers[i->x], y = registers[i->y];
        double value;
        switch (i->op) {
        case COPY: value = x; break;
        case ADD: value = x + y; break;
        case SUB: value = x - y; break;
        case MUL: value = x * y; break;
        case NEG: value = -x; break;
        case FABS: value = fabs(x); break;
        case FMAX: value = x < y ? y : x; break;
        case FMIN: value = x > y ? y : x; break;
        case FLOOR: value = floor(x); break;
        case NEGATIVE: value = x < 0; break;
        case SELECT: value = x != 0 ? y : registers[i->z]; break;
        case GAUSSIANS: value = gaussians_value(p->tables + i->z, registers); break;
        default: value = function_value(i->op, x, y);
        }
        registers[i->out] = rounded && i->flags & SINGLE ? (float)value : value;
    }
}

static inline void compute(const Program *p, double *registers, int rounded) {
    compute_code(p, p->prelude, p->length, registers, rounded);
}

static double *new_numbers(const Program *p, int rounded) {
    double *registers = calloc(p->registers + 1, sizeof(double));
    if (!registers) abort();
    memcpy(registers + p->inputs, p->values, p->constants * sizeof(double));
    compute_code(p, 0, p->prelude, registers, rounded);
    return registers;
}

void evaluate(const Program *p, int64_t rows, int64_t rounded, const double *in, double *out) {
    double *registers = new_numbers(p, rounded);
    for (int64_t row = 0; row < rows; row++) {
        memcpy(registers, in + row * p->inputs, p->inputs * sizeof(double));
        compute(p, registers, rounded);
        for (int i = 0; i < p->outputs; i++) *out++ = registers[p->results[i]];
    }
    free(registers);
}

/* Each row's inputs are forms (c, a[0..symbols)). Its outputs are (c, a[0..symbols), r, lo, hi),
 * with any further symbol in r, and r is NaN where nothing is known. */
void enclose_rows(const Program *p, int64_t rows, int64_t symbols, const double *in, double *out) {
    Form *registers = new_registers(p, symbols + 64);
    for (int64_t row = 0; row < rows; row++) {
        Run run = {symbols, symbols + 64, FORKS};
        for (Form *x = registers; x < registers + p->inputs; x++) {
            exactly(x, *in++);
            for (int j = 0; j < symbols; j++) {
                x->r = fabs(*in);
                name_remainder(x, j);
                ((double *)x->a)[j] = *in++;
            }
            if (x->spread > 0) confine(x, -INFINITY, INFINITY);
        }
        enclose(p, registers, &run);
        for (int i = 0; i < p->outputs; i++, out += symbols + 4) {
            const Form *y = registers + p->results[i];
            double r = y->ok ? y->r : NAN;
            memset(out, 0, (symbols + 1) * sizeof(double));
            for (int j = 0; y->ok && j < y->blocks * LANES; j++)
                if (j < symbols) out[1 + j] = ((double *)y->a)[j];
                else r += fabs(((double *)y->a)[j]);
            out[0] = y->c, out[symbols + 1] = r * UP, out[symbols + 2] = y->lo, out[symbols + 3] = y->hi;
        }
    }
    free(registers);
}
