/* What the sockmap programs and the daemon share. */
#pragma once

#include "shard.h"

#define SOCKMAP_MAX_SESSIONS 4096
#define SOCKMAP_LANES 4 /* of one session */
#define SOCKMAP_MAX_HEAD_BYTES 2048
#define SOCKMAP_MAX_HOST_BYTES 128 /* with the CR LF */
#define SOCKMAP_NOBODY 255 /* in place of a member's index */
#define SOCKMAP_NOTICE_RING_BYTES (128 * 1024)

/*
 * An owner sends "R" and seven decimal digits in place of the "HTTP/1.1" that its response begins
 * with. They give the length of the whole response; a mark of 0 comes alone, and declines.
 */
#define SOCKMAP_MARK_BYTES 8
#define SOCKMAP_MAX_RESPONSE_BYTES (128 * 1024)

/* X(reason, verdict), as docs/sockmap.md explains them. A segment is counted under exactly one. */
#define SOCKMAP_REASONS(X)    \
	X(request, redirect)  \
	X(response, redirect) \
	X(taken, pass)        \
	X(pipelined, pass)    \
	X(split, pass)        \
	X(oversized, pass)    \
	X(syntax, pass)       \
	X(body, pass)         \
	X(path, pass)         \
	X(host, pass)         \
	X(stale, pass)        \
	X(local, pass)        \
	X(no_lane, pass)      \
	X(declined, drop)     \
	X(unexpected, drop)   \
	X(lost, drop)

enum sockmap_reason {
#define X(reason, verdict) SOCKMAP_REASON_##reason,
	SOCKMAP_REASONS(X)
#undef X
	SOCKMAP_REASON_COUNT
};

struct sockmap_counts {
#define X(reason, verdict) __u64 reason;
	SOCKMAP_REASONS(X)
#undef X
};

/* What a table or a session was derived from. The programs act only where the two agree. */
struct sockmap_generations {
	__u64 members, zones;
};

struct sockmap_table {
	struct sockmap_generations generations;
	__u64 purge_sequence; /* of this node */
	__u8 owners[SHARD_SLOTS]; /* nobody for this node's own slots */
};

/* Who may write to the client. Whoever leaves IDLE or WAITING does so by compare-and-swap. */
enum sockmap_state {
	SOCKMAP_TAKEN, /* the daemon */
	SOCKMAP_IDLE, /* the programs, and no request is under way */
	SOCKMAP_WAITING, /* a request has gone down `lane` */
	SOCKMAP_ANSWERING, /* and part of its response to the client */
	SOCKMAP_RETURNED, /* the daemon, which is to answer `head` itself */
};

/* Where the program is in a head. It lies in the map so that the verifier does not follow it. */
struct sockmap_scan {
	__u32 reason; /* SOCKMAP_REASON_COUNT while nothing speaks against the head */
	__u32 path_at, directory_end, query_at, target_end, host_at;
};

/* One client connection. A lane is a connection to an owner that serves this client alone. */
struct sockmap_session {
	__u32 state;
	__u32 recalled; /* the daemon wants the connection back, and a notice when it can have it */

	/* The daemon writes these while it has the connection; it may strike a lane at any time. */
	struct sockmap_generations generations;
	__u64 read_bytes, written_bytes; /* by the daemon, since the connection began */
	__u32 worker;
	__u32 host_length;
	__u16 name_length; /* the name is the host without port and final dot */
	__u16 shards_by_url; /* the zone of `host` does */
	__u8 host[SOCKMAP_MAX_HOST_BYTES]; /* as the client spells it */
	__u8 lane_owners[SOCKMAP_LANES];
	__u64 lane_purges[SOCKMAP_LANES]; /* this node's sequence that each is known to have */

	/* The programs write these. */
	__u64 passed_bytes; /* that the daemon has read, or will */
	__u64 answered_bytes; /* that were redirected to the client */
	__u64 active_ns; /* on the monotonic clock */
	__u32 lane, bytes_left, slot;
	__u32 next_sequence[1 + SOCKMAP_LANES]; /* of the client and each lane; 0 if unknown */
	struct sockmap_scan scan;
	struct shard_key key;
	__u32 head_length;
	__u8 head[SOCKMAP_MAX_HEAD_BYTES + sizeof(__u64)]; /* a word may be read at any offset */
};
