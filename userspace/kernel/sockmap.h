/*
 * The sockmap programs and their maps. Opening takes root, and the rest does not. A session is used
 * by the thread that began it; any thread may call the others unless a comment says otherwise.
 */
#pragma once

#include "base/error.h"
#include "base/slice.h"
#include "sockmap_maps.h"

struct sockmap;

/* Loads the programs, and pins them and their maps in the directory. */
struct sockmap *sockmap_open(const char *directory, unsigned worker_count, struct error *error);

/* NULL is ignored. The pins stay. */
void sockmap_close(struct sockmap *sockmap);

/* For one thread to write. */
struct sockmap_table *sockmap_table(struct sockmap *sockmap);

/* False if memory is short. */
bool sockmap_read_counts(const struct sockmap *sockmap, uint64_t counts[SOCKMAP_REASON_COUNT]);

size_t sockmap_session_count(struct sockmap *sockmap);

/* Readable while the worker has notices. */
int sockmap_notice_descriptor(const struct sockmap *sockmap, unsigned worker);

/* On that worker. A notice may outlast the session that it was for. */
void sockmap_take_notices(struct sockmap *sockmap, unsigned worker,
			  void (*take)(uint32_t session_index));

/* One that is SOCKMAP_TAKEN and has no sockets; NULL if all are in use. */
struct sockmap_session *sockmap_begin_session(struct sockmap *sockmap, unsigned worker);

/* Once its sockets have been released. */
void sockmap_end_session(struct sockmap *sockmap, struct sockmap_session *session);

uint32_t sockmap_session_index(const struct sockmap *sockmap,
			       const struct sockmap_session *session);

/* While the session is taken. `name` is how `host` begins. False if it is too long. */
bool sockmap_set_host(struct sockmap_session *session, struct slice host, struct slice name);

/*
 * Takes an established TCP socket without kTLS, of which no segment has been read in part, and
 * with no read under way. The program sees all that follows, even what has arrived.
 */
bool sockmap_add_client(struct sockmap *sockmap, struct sockmap_session *session, int fd);

bool sockmap_add_lane(struct sockmap *sockmap, struct sockmap_session *session, unsigned lane,
		      uint8_t owner, int fd);

/*
 * Afterwards no program touches a session for this socket. It stays in its map until it is closed
 * or replaced, since leaving would discard what it has queued.
 */
void sockmap_release(struct sockmap *sockmap, int fd);

/* Whether every byte that was redirected to the client has reached its socket's send queue. */
bool sockmap_is_flushed(const struct sockmap_session *session, int fd);
