/* URL paths: one spelling for each, so that access checks, cache keys and origins agree. */
#pragma once

#include "base/arena.h"

/*
 * Resolves dot segments, decodes unreserved characters, and writes other escapes and bytes outside
 * ASCII as upper-case escapes. `strict` also decodes and merges slashes. It allocates only for a
 * path that may change.
 *
 * False for a malformed escape, a NUL, a "#", a climb above the root, or a ".." that only some
 * origins would see; if `strict`, also for backslashes and control characters.
 */
bool path_normalise(struct slice *path, bool strict, struct arena *arena);

/* Escapes only the bytes outside ASCII, as a browser would have. It allocates only for those. */
struct slice path_escape_non_ascii(struct slice text, struct arena *arena);

/* Malformed escapes are left as they are. */
struct slice path_decode(struct slice path, struct arena *arena);

/* Escapes all but slashes and unreserved characters. */
struct slice path_encode(struct slice decoded, struct arena *arena);

/*
 * A decoded path as the most lenient origins read it: decoded once more, and with each segment cut
 * at ";" and rid of final dots and spaces.
 */
struct slice path_fold(struct slice decoded, struct arena *arena);

/* UTF-8 text with each letter outside ASCII in one case. The first call reads locale files. */
struct slice path_fold_letters(struct slice decoded, struct arena *arena);
