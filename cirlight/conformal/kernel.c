/* The windows of windows.py and the sides of sides.py, a row at a time, for float32 on a CPU.
 * The results equal theirs bit for bit. Each function returns 0 if a row's edges cross or are not
 * finite, and the caller then takes the torch kernel for these rows. */

#include <float.h>
#include <stdint.h>
#include <string.h>

/* Rows that shrink side by side, so that one's comparison need not wait for another's. */
#define LANES 4

static int in_order(const float *edges, int bins) {
    uint32_t worst = 0;
    for (int i = 0; i < bins; i++) {
        float width = edges[i + 1] - edges[i];
        uint32_t bits;
        memcpy(&bits, &width, sizeof bits);
        worst = bits > worst ? bits : worst;
    }
    return worst < 0x7f800000u; /* above it lie infinity, NaN and all that is negative */
}

static const float *anchor_start(const float *edges, int bins, int anchor) {
    int best = 0;
    float least = edges[anchor] - edges[0];
    for (int i = 1; i + anchor <= bins; i++) {
        float span = edges[i + anchor] - edges[i];
        best += (i - best) & -(span < least);
        least = span < least ? span : least;
    }
    return edges + best;
}

/* Whether the window of k bins from `start` drops its lower bin, and grows by a lower one. */
static inline int drops_lower(const float *start, int k) {
    return start[1] - start[0] > start[k] - start[k - 1];
}

static inline int adds_lower(const float *edges, int bins, const float *start, int k) {
    if (start == edges || start + k == edges + bins) return start != edges;
    return start[0] - start[-1] <= start[k + 1] - start[k];
}

static inline float clamped(float value, float low, float high) {
    return value < low ? low : value > high ? high : value;
}

/* `step` is from 1 to `bins`. A bin that is wider than `size` is not added. */
int bounds(const float *all, int64_t rows, int bins, int anchor, int step, float size, float *out) {
    for (int64_t first = 0; first < rows; first += LANES) {
        const float *edges[LANES], *starts[LANES];
        for (int lane = 0; lane < LANES; lane++) {
            edges[lane] = all + (first + lane < rows ? first + lane : first) * (bins + 1);
            if (!in_order(edges[lane], bins)) return 0;
            starts[lane] = anchor_start(edges[lane], bins, anchor);
        }
        for (int k = anchor; k > step; k--)
            for (int lane = 0; lane < LANES; lane++) starts[lane] += drops_lower(starts[lane], k);
        for (int lane = 0; lane < LANES && first + lane < rows; lane++) {
            const float *start = starts[lane];
            int lower = drops_lower(start, step <= anchor ? step : anchor);
            for (int k = anchor; k < step; k++) start -= lower = adds_lower(edges[lane], bins, start, k);
            const float *added = start + (step - 1) * !lower;
            int wide = added[1] - added[0] > size;
            out[2 * (first + lane)] = start[wide & lower];
            out[2 * (first + lane) + 1] = start[step - (wide & !lower)];
        }
    }
    return 1;
}

/* `steps` and `sizes` are (3, stride): the window's score, the upper side's and the lower side's. */
int score(const float *all, int64_t rows, int bins, int anchor, int plus, const float *downs,
          const float *ups, int32_t *steps, float *sizes, int64_t stride) {
    for (int64_t row = 0; row < rows; row++) {
        const float *edges = all + row * (bins + 1), down = downs[row], up = ups[row];
        if (!in_order(edges, bins)) return 0;
        int after[2] = {0, 0}; /* the edges below y, and those at or below it */
        for (int i = 0; i <= bins; i++) after[0] += edges[i] < up;
        for (int i = 0; i <= bins; i++) after[1] += edges[i] <= down;
        float spread = clamped(edges[bins] - edges[0], 0, FLT_MAX), size = 0;
        spread = spread == 0 ? 1 : spread;

        const float *start = anchor_start(edges, bins, anchor);
        const float *first = edges + after[0], *past = edges + after[1];
        int k = anchor;
        if (after[1] == 0 || after[0] > bins) {
            k = bins + 1;
            size = clamped((after[1] ? up - edges[bins] : edges[0] - down) / spread, FLT_MIN, FLT_MAX);
        } else if (start < past && start + k >= first) {
            for (; k > 0; k--) {
                int lower = drops_lower(start, k);
                if ((start + lower >= past) | (start + lower + k - 1 < first)) {
                    size = plus ? (lower ? start[1] - start[0] : start[k] - start[k - 1]) : 0;
                    break;
                }
                start += lower;
            }
        } else {
            for (; start >= past || start + k < first; k++) {
                int lower = adds_lower(edges, bins, start, k);
                start -= lower;
                size = plus ? (lower ? start[1] - start[0] : start[k + 1] - start[k]) : 0;
            }
        }
        steps[row] = k, sizes[row] = size;

        for (int side = 0; side < 2; side++) {
            int at = after[side], step = side ? bins + 1 - at : at;
            float left = edges[at > 0 ? at - 1 : 0], right = edges[at > bins ? bins : at];
            float width = left < right ? right - left : spread;
            float share = (side ? right - down : up - left) / width;
            steps[(side + 1) * stride + row] = step;
            sizes[(side + 1) * stride + row] = clamped(share, step ? FLT_MIN : -FLT_MAX, FLT_MAX);
        }
    }
    return 1;
}
