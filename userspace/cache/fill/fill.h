/*
 * A fill is one fetch from the origin. It runs on the thread that started it, whatever becomes of
 * the client that caused it, and stores what may be stored. Readers on any thread attach to it,
 * wait for its head, and stream its body from memory as it arrives.
 */
#pragma once

#include "cache/cache.h"
#include "cache/fill/credentials.h"
#include "cache/lookup.h"
#include "cache/resume/receipt.h"
#include "cache/rules/range.h"

/* A fill pauses at the first chunk boundary this far ahead of its fastest reader. */
#define FILL_READ_AHEAD_BYTES (4 * MIB)

enum fill_purpose {
	FILL_FETCH, /* a GET, asked in the way that is best for the cache */
	FILL_FORWARD, /* the client's request as it is; the response may yet be stored */
	FILL_PASS, /* the same, but nothing is stored */
	FILL_CHUNKS, /* chunks that a stored object lacks */
	FILL_PUSH, /* the request brings the response */
};

/* A fill copies what it needs of this. */
struct fill_order {
	enum fill_purpose purpose;
	struct cache *cache;
	struct cache_request *request;
	const struct lookup *lookup;

	/* Unless for FILL_CHUNKS. */
	struct slice url; /* as purges name it */
	struct identifier selector; /* as far as it is known what the URL varies on */
	const struct freshness_demand *demand;

	struct object *stored; /* to revalidate, or whose chunks to fetch; may be NULL */
	struct range span; /* the bytes to ask for; an end of 0 for all */
	struct slice coding; /* unless empty: the Accept-Encoding to send, whatever the client's */
	const struct http_response *pushed;
	bool out_of_sync; /* see PURGE_OUT_OF_SYNC */
	bool impatient; /* it waits for no head that was asked for with other credentials */
	bool under_way; /* the client has its head, and loses its response if the fill fails */
};

/* One request's attachment to a fill. It must not move. */
struct fill_reader {
	struct fill *fill; /* NULL while it is not attached */
	bool leads; /* its own request went to the origin */
	bool started; /* the same, but also for FILL_CHUNKS */
	struct wakeup wakeup;

	/* For a request that is out of sync: only a fetch that began after this will do. */
	int64_t asked_after_us;
	bool queues; /* this fill began too early, so it only waits for the head and asks again */
	bool has_queued; /* it does so once at most */

	/* Under the fill's lock. */
	struct list link;
	uint64_t position;
	bool waiting;
};

/* `task` is scheduled whenever something that the reader waited for may have happened. */
void fill_reader_init(struct fill_reader *reader, struct task *task);

/* Harmless if it is not attached. */
void fill_leave(struct fill_reader *reader);

/* Starts a fill that nobody else joins for its head. False without memory. */
bool fill_start_alone(const struct fill_order *order, struct fill_reader *reader);

enum fill_sharing {
	FILL_ATTACHED,
	FILL_OUT_OF_DATE, /* what the lookup missed may have been stored since */
	FILL_NO_MEMORY,
};

/*
 * Joins the fill that will answer this request, or starts one that others may join. With no reader
 * it only sees to it that one runs. `insist` rules out FILL_OUT_OF_DATE.
 */
enum fill_sharing fill_share(const struct fill_order *order, struct fill_reader *reader,
			     bool insist);

bool fill_is_running(struct cache *cache, const struct store_key *url_key);

/* Joins a fill that has this byte of the object in memory or will soon. */
bool fill_join_chunks(struct cache *cache, const struct cache_request *request,
		      const struct object *object, uint64_t position, struct fill_reader *reader);

/* The same, but starts one for `order->span` if there is none. False without memory. */
bool fill_share_chunks(const struct fill_order *order, uint64_t position,
		       struct fill_reader *reader);

enum fill_state {
	FILL_ASKING,
	FILL_STREAMING,
	FILL_RECEIVED, /* all has arrived, and is being compressed or stored */
	FILL_SETTLED,
	FILL_UNSHARED, /* the response is for the leader alone: see fill_take_body() */
	FILL_CHANGED, /* the origin no longer has the version whose chunks were wanted */
	FILL_FAILED,
};

/* What a fill has come to. The objects last as long as the reader stays attached. */
struct fill_progress {
	enum fill_state state;
	unsigned origin_status;
	bool out_of_sync; /* it is shared, and was asked for as PURGE_OUT_OF_SYNC demands */
	bool from_upstream; /* the response is another cache's */
	struct origin_failure failure; /* with FILL_FAILED */
	bool persevered; /* with FILL_FAILED: it tried for as long as is of use, and was not refused
			  */
	struct credentials credentials; /* of its request */
	int64_t asked_ms;
	const char *why_unstored; /* a token for Cache-Status, or NULL */
	bool misfit; /* the unshared response answers a range that the client did not ask for */

	struct object *object; /* from the head on */
	struct object *compressed; /* with FILL_SETTLED, if the body was stored so */
	bool compressing; /* it may yet be */
	bool stored; /* with FILL_SETTLED: the store took all of it */
	struct identifier selector; /* of the leader's request, for the object's Vary */
	uint64_t sequence; /* of purges, when it started */
	int64_t head_ms,
		received_ms; /* when its body began and ended; 0 until then, or without one */
	uint64_t received; /* readers may have the bytes before this offset */
	bool paused, was_paused; /* for readers that lag */
};

/* The reader is woken at the next change. */
struct fill_progress fill_watch(struct fill_reader *reader);

/* A fingerprint of what the fill has brought, which reaches as little past `end` as is known. */
struct receipt_run fill_fingerprint(const struct fill_reader *reader, uint64_t end);

/* Before it reads: the fill need keep nothing for this reader that lies before `position`. */
void fill_skip_to(struct fill_reader *reader, uint64_t position);

/* Where the part of the body ends that the fill brings, once it is streaming. */
uint64_t fill_span_end(const struct fill_reader *reader);

/* For the leader: the response with the fields that are not stored. It must not be changed. */
const struct http_response *fill_response(const struct fill_reader *reader);

/* For the leader, with FILL_UNSHARED: the body, which lasts until it leaves. */
struct body *fill_take_body(struct fill_reader *reader);

enum fill_read_result {
	FILL_READ_READY,
	FILL_READ_WAIT,
	FILL_READ_END,
	FILL_READ_BEHIND, /* it has left the fill's memory, and should be in the store */
	FILL_READ_ELSEWHERE, /* this fill will not bring it, or not soon */
	FILL_READ_FAILED, /* fill_watch() says how */
};

/* The bytes from `position` that are in one piece, with a reference to their blob. */
enum fill_read_result fill_read(struct fill_reader *reader, uint64_t position, struct slice *bytes,
				struct blob **blob);
