/*
 * Origins that no configuration names: a mirror's hosts, and those that redirects lead to. Each
 * guest has its own addresses, idle connections and breaker. It counts toward the figures and the
 * connection limit of its sponsor, so any number of names cannot use more than one origin may.
 */
#pragma once

#include "origin/group.h"

/* A sponsor remembers this many. One that it forgets lives on while it is in use. */
#define ORIGIN_MAX_GUESTS 256

/* For the scheme and authority of `url`, until origin_drop(). NULL without memory. Any thread. */
struct origin *origin_guest_take(struct origin *sponsor, const struct http_url *url);

/*
 * The same for a request to a configured origin: itself, or a mirror's guest for the Host. Its port
 * is the mirror's, whatever the Host says.
 */
struct origin *origin_take_for_host(struct origin *listed, struct slice host, struct arena *arena);

/* When the sponsor's group ends. */
void origin_guests_release(struct origin *sponsor);

/* These keep any origin, and its group, alive. origin_drop() ignores NULL. */
struct origin *origin_hold(struct origin *origin);
void origin_drop(struct origin *origin);
