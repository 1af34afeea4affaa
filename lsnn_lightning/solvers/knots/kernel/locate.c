/* A binary tree that finds the cell of a point (x, t): Preparata's trapezoid method, with curved sides.
 *
 * A set of cells is split by a side of one that lives throughout the set's time, or else at a middling time.
 * The tree's shape follows from the cells' order and times alone, so it outlasts changes to the paths. */

#include "cells.h"

/* A path by its index, and that on one side of a cell. */
static inline const SavedPath *path_at(const Tiling *tiling, int64_t index) {
    return (const SavedPath *)(tiling->paths + tiling->columns * index);
}

static inline const SavedPath *path_of(const Tiling *tiling, int64_t cell, int side) {
    return path_at(tiling, tiling->sides[2 * cell + side]);
}

/* The cell of a point: down the tree, to the right of each path that x has reached, and later at each time that t
 * has. */
static inline int64_t cell_at(const Tiling *tiling, const Fork *forks, double x, double t) {
    int32_t at = 0;
    while (at >= 0) {
        const Fork *fork = forks + at;
        if (fork->test < 0) {
            at = fork->child[t >= tiling->spans[~fork->test]];
        } else {
            const SavedPath *path = path_at(tiling, fork->test);
            at = fork->child[x >= value(&path->x, (t - path->start) / path->span)];
        }
    }
    return ~at;
}

typedef struct { const Tiling *tiling; Fork *forks; int64_t room, count, depth; int failed; } Tree;

/* Where to cut the list beside the lasting cell that is nearest to its middle, and by which path; 0 if none lasts. */
static int64_t cut_by_path(const Tiling *tiling, const int32_t *list, int64_t count, double from, double to, int32_t *test) {
    for (int64_t i = 0; i < count; i++) {
        int side = i & 1;
        int64_t at = side ? count / 2 - 1 - i / 2 : count / 2 + i / 2, cell = list[at];
        if (tiling->spans[2 * cell] > from || tiling->spans[2 * cell + 1] < to) continue;
        *test = tiling->sides[2 * cell + side];
        return at + side;
    }
    return 0;
}

/* The index in `spans` of a middling time strictly between `from` and `to`. No cell of the list may last. */
static int32_t middling_time(const double *spans, const int32_t *list, int64_t count, double from, double to) {
    int32_t sorted[2 * POLLED];
    int64_t polled = count < POLLED ? count : POLLED, found = 0;
    for (int64_t i = 0; i < 2 * polled; i++) {
        int32_t index = 2 * list[(i | 1) * count / (2 * polled)] + (i & 1);
        if (spans[index] <= from || spans[index] >= to) continue;
        int64_t k = found++;
        for (; k && spans[sorted[k - 1]] > spans[index]; k--) sorted[k] = sorted[k - 1];
        sorted[k] = index;
    }
    return sorted[found / 2];
}

/* The subtree of the cells that live between two times. Their list is overwritten. */
static int32_t grow(Tree *tree, int32_t *list, int64_t count, double from, double to, int64_t depth) {
    if (depth > tree->depth) tree->depth = depth;
    if (count <= 1 || tree->failed) return ~list[0];
    const double *spans = tree->tiling->spans;
    int64_t index = tree->count++;
    Fork fork;
    int64_t cut = cut_by_path(tree->tiling, list, count, from, to, &fork.test);
    if (cut) {
        fork.child[0] = grow(tree, list, cut, from, to, depth + 1);
        fork.child[1] = grow(tree, list + cut, count - cut, from, to, depth + 1);
    } else {
        fork.test = ~middling_time(spans, list, count, from, to);
        double time = spans[~fork.test];
        int32_t *early = malloc(count * sizeof *early);
        if (!early) return tree->failed = 1;
        int64_t before = 0, after = 0;
        for (int64_t i = 0; i < count; i++) {
            int32_t cell = early[before] = list[after] = list[i];
            before += spans[2 * cell] < time, after += spans[2 * cell + 1] > time;
        }
        fork.child[0] = grow(tree, early, before, from, time, depth + 1);
        fork.child[1] = grow(tree, list, after, time, to, depth + 1);
        free(early);
    }
    if (index < tree->room) tree->forks[index] = fork;
    return (int32_t)index;
}

int64_t plant_tree(const Tiling *tiling, int32_t *list, double start, double end, int64_t room, Fork *forks, int64_t *depth) {
    Tree tree = {tiling, forks, room, 0, 0, 0};
    if (grow(&tree, list, tiling->count, start, end, 0) < 0) forks[tree.count++] = (Fork){0, {~0, ~0}};
    *depth = tree.depth ? tree.depth : 1;
    return tree.failed ? -1 : tree.count;
}

void descend_tree(const Tiling *tiling, const Fork *forks, int64_t count, const double *x, const double *t, int64_t *cells) {
    for (int64_t i = 0; i < count; i++) cells[i] = cell_at(tiling, forks, x[i], t[i]);
}

/* `KnotNetwork.forward` takes the same steps in torch, so that the two agree to the last digit. */
void cell_values(const Tiling *tiling, int64_t count, const int64_t *cells, const double *x, const double *t, double *values) {
    for (int64_t i = 0; i < count; i++) {
        const SavedPath *a = path_of(tiling, cells[i], 0), *b = path_of(tiling, cells[i], 1);
        const double s = (t[i] - a->start) / a->span, r = (t[i] - b->start) / b->span;
        const double left = value(&a->x, s), width = value(&b->x, r) - left, first = value(&a->u, s);
        values[i] = first + (width > 0 ? clamp((x[i] - left) / width, 0, 1) : 0) * (value(&b->u, r) - first);
    }
}
