// Philox fused with counting and with sums of features, and reductions of counts in sorted order.
// Each gives the numbers of its portable twin.
// NVRTC has no <stdint.h>. The tests also build this file for the host, behind a few macros.

typedef unsigned int u32;
typedef unsigned long long u64;
typedef long long i64;

#ifndef DYNAMIC_SHARED
#define DYNAMIC_SHARED(type, name) extern __shared__ type name[]
#endif
#define THREADS 256
#define MOST_FEATURES 8

struct Request {
    u32 k0, k1, purpose, b;
    const i64 *units, *slots, *omitted;  // bounds of the strata; this resample's omissions
    int strata, omits, wide;
};

__device__ inline void philox(const Request &r, u32 position, u32 extra, u32 *out) {
    u32 c0 = position, c1 = r.b, c2 = extra, c3 = r.purpose, k0 = r.k0, k1 = r.k1;
#pragma unroll
    for (int round = 0; round < 10; ++round) {
        const u32 high0 = __umulhi(0xD2511F53u, c0), low0 = 0xD2511F53u * c0;
        const u32 high1 = __umulhi(0xCD9E8D57u, c2), low1 = 0xCD9E8D57u * c2;
        c0 = high1 ^ c1 ^ k0, c1 = low1, c2 = high0 ^ c3 ^ k1, c3 = low0;
        k0 += 0x9E3779B9u, k1 += 0xBB67AE85u;
    }
    out[0] = c0, out[1] = c1, out[2] = c2, out[3] = c3;
}

// Call use(unit) for this thread's share of the slots from `first` to `stop`.
template <class Use>
__device__ inline void draw(const Request &r, i64 first, i64 stop, i64 tile, i64 tiles, Use use) {
    for (i64 quad = first / 4 + tile * THREADS + threadIdx.x; 4 * quad < stop;
         quad += tiles * THREADS) {
        u32 words[4], lows[4] = {0, 0, 0, 0};
        philox(r, (u32)quad, 0, words);
        if (r.wide) philox(r, (u32)quad, 1, lows);
        int s = 0;
        for (int above = r.strata; above - s > 1;) {
            const int middle = (s + above) / 2;
            if (r.slots[middle] <= 4 * quad) s = middle; else above = middle;
        }
#pragma unroll
        for (int i = 0; i < 4; ++i) {
            const i64 slot = 4 * quad + i;
            if (slot < first || slot >= stop) continue;
            while (r.slots[s + 1] <= slot) ++s;
            const u32 size = (u32)(r.units[s + 1] - r.units[s]);
            const u32 skip = r.omits ? (u32)r.omitted[s] : size, span = size - (skip < size);
            const u32 j = (u32)(((u64)words[i] * span + __umulhi(lows[i], span)) >> 32);
            use(r.units[s] + j + (j >= skip));
        }
    }
}

#define REQUEST_PARAMETERS                                                                    \
    const i64 *key, u32 purpose, const i64 *b, const i64 *units, const i64 *slots, int strata, \
        const i64 *omitted, int omits, int wide
#define REQUEST(row)                                                                  \
    Request{(u32)key[0], (u32)key[1], purpose, (u32)b[row], units, slots,             \
            omitted + (omits ? (row) * strata : 0), strata, omits, wide}

// One block for each resample, whose counts stay in shared memory.
extern "C" __global__ void counts_shared(REQUEST_PARAMETERS, int *out) {
    DYNAMIC_SHARED(int, counts);
    const i64 row = blockIdx.x, n = units[strata];
    for (i64 i = threadIdx.x; i < n; i += THREADS) counts[i] = 0;
    __syncthreads();
    int *mine = counts;
    draw(REQUEST(row), 0, slots[strata], 0, 1, [=](i64 unit) { atomicAdd(mine + unit, 1); });
    __syncthreads();
    for (i64 i = threadIdx.x; i < n; i += THREADS) out[row * n + i] = counts[i];
}

// `tiles` blocks for each resample. `out` starts at 0.
extern "C" __global__ void counts_global(REQUEST_PARAMETERS, int tiles, int *out) {
    const i64 row = blockIdx.x / tiles;
    int *mine = out + row * units[strata];
    draw(REQUEST(row), 0, slots[strata], blockIdx.x % tiles, tiles,
         [=](i64 unit) { atomicAdd(mine + unit, 1); });
}

// `tiles` blocks for each group of each resample. Each writes k sums, in a fixed order of
// addition. `features` is (units, k), so that one draw reads one run of memory.
extern "C" __global__ void sums(REQUEST_PARAMETERS, int tiles, const i64 *nesting, int groups,
                                const double *features, int k, double *out) {
    __shared__ double partial[THREADS];
    const i64 cell = blockIdx.x / tiles, row = cell / groups, group = cell % groups;
    double total[MOST_FEATURES] = {0};
    draw(REQUEST(row), slots[nesting[group]], slots[nesting[group + 1]], blockIdx.x % tiles, tiles,
         [&](i64 unit) {
#pragma unroll
             for (int j = 0; j < MOST_FEATURES; ++j)
                 if (j < k) total[j] += features[unit * k + j];
         });
#pragma unroll
    for (int j = 0; j < MOST_FEATURES; ++j) {
        if (j >= k) break;
        partial[threadIdx.x] = total[j];
        for (int half = THREADS / 2; half > 0; half /= 2) {
            __syncthreads();
            if (threadIdx.x < half) partial[threadIdx.x] += partial[threadIdx.x + half];
        }
        if (threadIdx.x == 0) out[(i64)blockIdx.x * k + j] = partial[0];
        __syncthreads();
    }
}

__device__ inline u32 scramble(u32 x, u32 key) {
    const u32 h = (x ^ key) * 0x7FEB352Du;
    return (h ^ (h >> 15)) * 0x846CA68Bu;
}

// The bootknife's swap-or-not shuffle: one thread for each stratum of each resample.
extern "C" __global__ void omissions(const i64 *key, u32 purpose, const i64 *b, const i64 *units,
                                     int batch, int strata, int rounds, i64 *out) {
    const i64 cell = (i64)blockIdx.x * THREADS + threadIdx.x;
    if (cell >= (i64)batch * strata) return;
    const u32 s = cell % strata, n = units[s + 1] - units[s], number = b[cell / strata];
    u32 words[4], x = number % n;
    philox(Request{(u32)key[0], (u32)key[1], purpose, number / n}, s, 0, words);
    for (u32 word = words[0]; rounds > 0; --rounds) {
        word = scramble(word, words[1]);
        const u32 mirror = __umulhi(word, n), partner = (mirror >= x ? mirror : mirror + n) - x;
        if (scramble(x > partner ? x : partner, word) >> 31) x = partner;
    }
    out[cell] = (x + __umulhi(words[2], n)) % n;
}

// One block for each group of each resample. For each level it finds the last sorted position
// with at most that much weight before it, narrowing the range THREADS-fold at each step.
extern "C" __global__ void crossing(const int *counts, const i64 *bounds, int groups,
                                    const int *order, const int *rank, const double *levels,
                                    int n_levels, i64 *out) {
    __shared__ int coarse[THREADS], fine[THREADS];
    const int *row = counts + blockIdx.x / groups * bounds[groups];
    const i64 first = bounds[blockIdx.x % groups], stop = bounds[blockIdx.x % groups + 1];
    const u32 widest = (stop - first + THREADS - 1) / THREADS;
    coarse[threadIdx.x] = 0;
    __syncthreads();
#pragma unroll 4
    for (i64 i = first + threadIdx.x; i < stop; i += THREADS) {
        const int count = row[i], place = rank[i] - first;
        if (count) atomicAdd(coarse + place / widest, count);
    }
    __syncthreads();
    for (i64 cell = (i64)blockIdx.x * n_levels; cell < (blockIdx.x + 1ll) * n_levels; ++cell) {
        const double level = levels[cell];
        i64 at = first, end = stop, before = 0, span = widest;
        for (const int *sums = coarse;; sums = fine) {
            for (; at + span < end && before + *sums <= level; at += span) before += *sums++;
            if (span == 1) break;
            if (at + span < end) end = at + span;
            span = (span + THREADS - 1) / THREADS;
            int total = 0;
            for (i64 i = at + threadIdx.x * span; i < at + (threadIdx.x + 1) * span && i < end; ++i)
                total += row[order[i]];
            __syncthreads();
            fine[threadIdx.x] = total;
            __syncthreads();
        }
        if (threadIdx.x == 0)
            out[3 * cell] = at, out[3 * cell + 1] = before, out[3 * cell + 2] = before + row[order[at]];
    }
}

// One block for each group of each resample: twice the weight of pairs whose positive outranks
// their negative, and the weight of each class. `closes` marks the last of each run of ties.
// A thread takes a stretch of the sorted order. Its first run may have begun in an earlier
// stretch, so that run is left for thread 0, which joins the stretches.
extern "C" __global__ void concordance(const int *counts, const i64 *bounds, int groups,
                                       const int *order, const bool *positive, const bool *closes,
                                       double *out) {
    struct Weights { int pos, neg; };
    struct Stretch { Weights head, closed, all; i64 twice; bool closes; };
    __shared__ Stretch stretches[THREADS];
    const int *row = counts + blockIdx.x / groups * bounds[groups];
    const i64 first = bounds[blockIdx.x % groups], stop = bounds[blockIdx.x % groups + 1];
    const i64 span = (stop - first + THREADS - 1) / THREADS, start = first + threadIdx.x * span;
    Stretch s = {};
#pragma unroll 4
    for (i64 i = start; i < start + span && i < stop; ++i) {
        const int count = row[order[i]];
        s.all.pos += count * positive[i], s.all.neg += count * !positive[i];
        if (!closes[i]) continue;
        if (s.closes) s.twice += (s.all.pos - s.closed.pos) * ((i64)s.all.neg + s.closed.neg);
        else s.head = s.all;
        s.closed = s.all, s.closes = true;
    }
    stretches[threadIdx.x] = s;
    __syncthreads();
    if (threadIdx.x) return;
    i64 twice = 0, pos = 0, neg = 0, pos_closed = 0, neg_closed = 0;
    for (int t = 0; t < THREADS; ++t) {
        s = stretches[t];
        if (s.closes) {
            twice += (pos + s.head.pos - pos_closed) * (neg + s.head.neg + neg_closed);
            twice += s.twice + 2 * neg * (s.closed.pos - s.head.pos);
            pos_closed = pos + s.closed.pos, neg_closed = neg + s.closed.neg;
        }
        pos += s.all.pos, neg += s.all.neg;
    }
    out += 3 * (i64)blockIdx.x;
    out[0] = twice, out[1] = pos, out[2] = neg;
}

__device__ inline i64 thread_number() { return (i64)blockIdx.x * THREADS + threadIdx.x; }

// The sum of the block's values, for every thread, in a fixed order of addition.
__device__ inline double block_sum(double value) {
    __shared__ double partial[THREADS];
    __syncthreads();
    partial[threadIdx.x] = value;
    for (int half = THREADS / 2; half > 0; half /= 2) {
        __syncthreads();
        if (threadIdx.x < half) partial[threadIdx.x] += partial[threadIdx.x + half];
    }
    __syncthreads();
    return partial[0];
}

// A word for each of n positions of each resample: one thread for every four.
extern "C" __global__ void grid(const i64 *key, u32 purpose, u32 extra, const i64 *b, int batch,
                                int n, i64 *out) {
    const i64 quads = (n + 3ll) / 4, row = thread_number() / quads, quad = thread_number() % quads;
    if (row >= batch) return;
    u32 words[4];
    philox(Request{(u32)key[0], (u32)key[1], purpose, (u32)b[row]}, (u32)quad, extra, words);
    for (int i = 0; i < 4 && 4 * quad + i < n; ++i) out[row * n + 4 * quad + i] = words[i];
}

// The keyed order of each stratum's units: one thread for each place.
extern "C" __global__ void feistel(const i64 *tables, int side, const i64 *sides, const i64 *units,
                                   int strata, i64 *out) {
    const i64 place = thread_number();
    if (place >= units[strata]) return;
    int s = 0;
    while (units[s + 1] <= place) ++s;
    const int high = sides[2 * s], wide = sides[2 * s + 1];
    const i64 *turns = tables + 6ll * side * s;
    int row = (place - units[s]) / wide, column = (place - units[s]) % wide;
    do {
        for (int i = 0; i < 6; i += 2) {
            row += turns[i * side + column], row -= row >= high ? high : 0;
            column += turns[(i + 1) * side + row], column -= column >= wide ? wide : 0;
        }
    } while ((i64)row * wide + column >= units[s + 1] - units[s]);
    out[place] = units[s] + (i64)row * wide + column;
}

__device__ inline double power_of_two(double x) {
    return x > 0 && x - x == 0 ? ldexp(1.0, ilogb(x)) : 1.0;
}

extern "C" __global__ void magnitude(const double *x, int size, double *out) {
    if (thread_number() < size) out[thread_number()] = power_of_two(x[thread_number()]);
}

// One block for each column of each group: its mean without far values, and its spread.
extern "C" __global__ void robust_centre(const double *columns, int count, const i64 *bounds,
                                         int groups, double *centres, double *spreads) {
    const i64 first = bounds[blockIdx.x / count], n = bounds[blockIdx.x / count + 1] - first;
    const double *x = columns + blockIdx.x % count * bounds[groups] + first;
    double sum = 0, size = 0, near = 0, offset = 0;
    for (i64 i = threadIdx.x; i < n; i += THREADS) sum += x[i];
    const double middle = block_sum(sum) / n;
    for (i64 i = threadIdx.x; i < n; i += THREADS) size += fabs(x[i] - middle);
    const double spread = block_sum(size) / n;
    for (i64 i = threadIdx.x; i < n; i += THREADS)
        if (fabs(x[i] - middle) <= 1.5 * spread) near += 1, offset += x[i] - middle;
    offset = block_sum(offset) / n, near = block_sum(near) / n;
    if (threadIdx.x) return;
    const double centre = middle + offset / fmax(near, 0.25), scale = power_of_two(spread);
    centres[blockIdx.x] = spread > 0 ? ldexp(rint(ldexp(centre / scale, 36)), -36) * scale : centre;
    spreads[blockIdx.x] = spread;
}

// Sums over rotated weights, read from their tape: one block for each feature of each group of
// each resample. For a short sample that takes less time than launching the transforms.
extern "C" __global__ void tape_sums(const double *values, const i64 *places, const i64 *shifts,
                                     const i64 *bounds, int groups, const double *features, int k,
                                     double *out) {
    const i64 cell = blockIdx.x / k, group = cell % groups;
    const double *weights = values + shifts[cell / groups];
    const double *f = features + blockIdx.x % k * bounds[groups];
    double total = 0;
    for (i64 i = bounds[group] + threadIdx.x; i < bounds[group + 1]; i += THREADS)
        total += weights[places[i]] * f[i];
    total = block_sum(total);
    if (threadIdx.x == 0) out[blockIdx.x] = total;
}

// From an anchor in the sorted order to where the running weight passes a level: one thread for
// each of the `count` levels of each group of each resample.
extern "C" __global__ void walk(const double *values, const i64 *places, const i64 *tracks,
                                const i64 *shifts, int batch, const i64 *units,
                                const double *factors, int weighted, const double *heights,
                                int moments, const i64 *bounds, int groups, const i64 *anchors,
                                int count, const double *before, const double *levels, i64 *found,
                                double *out) {
    const i64 cell = thread_number(), each = (i64)groups * count, cells = batch * each;
    if (cell >= cells) return;
    const i64 b = cell / each, group = cell % each / count;
    const auto weight = [=](i64 at) {
        const double w = values[places[units[at]] + shifts[tracks[units[at]] * batch + b]];
        return weighted ? w * factors[at] : w;
    };
    const double level = levels[cell];
    double sum = before[cell], moment = 0;
    i64 at = anchors[cell % each];
    if (sum <= level) {
        for (double w; at < bounds[group + 1] - 1 && sum + (w = weight(at)) <= level; ++at)
            sum += w, moment += moments && w != 0 ? w * heights[at] : 0;
    } else {
        while (at > bounds[group] && sum > level) {
            const double w = weight(--at);
            sum -= w, moment -= moments && w != 0 ? w * heights[at] : 0;
        }
    }
    found[cell] = at;
    out[cell] = sum, out[cells + cell] = sum + weight(at), out[2 * cells + cell] = moment;
}
