/*
 * The HTTP/1.1 client toward origins. A group is the origins of one zone, with their health and
 * connection counts; all threads share it. A fetch belongs to the thread that started it, as do
 * idle connections and the resolver.
 */
#pragma once

#include "http/body.h"
#include "http/message.h"
#include "net/address.h"
#include "net/tls/tls.h"
#include "origin/policy.h"

/* What makes a group's one URL another node. It has no breaker: its owner judges its health. */
struct origin_peer {
	const char *name; /* that its certificate must have */
	struct tls_client *tls;
	struct address source; /* of connections to it */

	/* Asked after each `progress_timeout_ms` of silence, for up to 10 minutes. May be NULL. */
	bool (*is_worth_waiting_for)(void *context);

	/* `unreachable`: no connection could be made. `cause` is static. On any thread. */
	void (*note_failure)(void *context, bool unreachable, const char *cause);
	void *context;
};

struct origin_options {
	const char *const *urls; /* http or https, optionally with a path to put before targets */
	size_t url_count;
	enum origin_balance balance;
	const unsigned *weights; /* one for each URL, or NULL for all alike */
	struct origin_redirect_policy redirects;

	/*
	 * The Host to send: a name, "client", "origin", or NULL for the origin's own when its URL
	 * has a DNS name other than localhost, and otherwise the client's.
	 */
	const char *host;
	const char *ca_file; /* NULL: the system's roots */

	/* Such as "192.0.2.53:53,[2001:db8::53]:53"; NULL for those of /etc/resolv.conf. */
	const char *name_servers;

	/* 0 for the default. */
	int64_t connect_timeout_ms;
	int64_t progress_timeout_ms; /* for the head, and between bytes that are being waited for */
	unsigned max_connections; /* to each origin, over all threads */

	bool keeps_locations; /* references to the origin in its responses are not rewritten */

	/*
	 * Last changes to each attempt, whose host and target are final. May be NULL. With it, the
	 * origin's error pages, which may quote what it adds, are replaced.
	 */
	void (*sign)(void *context, struct http_request *request);
	void *context; /* must outlive every fetch */

	const struct origin_peer *peer; /* likewise; NULL for origins */
};

struct origin_group;

/* Copies the options. Any thread may call it; it reads certificates, but does no network I/O. */
struct origin_group *origin_group_create(const struct origin_options *options, struct error *error);

/* Whether a group made now would have the roots of this one. It reads `ca_file` if that changed. */
bool origin_group_has_roots(const struct origin_group *group, const char *ca_file);

/* Any thread; the group lives on while fetches or idle connections use it. */
void origin_group_drop(struct origin_group *group);

/* Closes the calling thread's idle connections: after its last fetch, before its loop goes. */
void origin_thread_finish(void);

/* Why no response came: the status for the client, and a token for Cache-Status and logs. */
struct origin_failure {
	unsigned status; /* 502, 503 or 504; 400 if it was the request's body that failed */
	const char *token; /* static; a Proxy-Status error type (RFC 9209) where one fits */
};

enum origin_event {
	ORIGIN_WAIT, /* the consumer is scheduled when it is worth asking again */
	ORIGIN_INTERIM, /* a 1xx other than 100 and 101, valid until the next poll */
	ORIGIN_RESPONSE, /* final, and repeats */
	ORIGIN_FAILED, /* final, and repeats; retries and failover are exhausted */
};

struct origin_fetch;

/*
 * Copies `request`. `body`, NULL without one, is pulled until the fetch is closed; for an upgrade
 * it is the tunnel toward the origin, pulled only after 101. Returns NULL without memory.
 */
struct origin_fetch *origin_fetch_start(struct origin_group *group,
					const struct http_request *request, struct body *body,
					struct task *consumer);

/* Right after the start: begins that many places down the list of origins, and wraps around. */
void origin_fetch_shift(struct origin_fetch *fetch, unsigned places);

/* After ORIGIN_RESPONSE: it did not come from the first origin of the list, or of its hash. */
bool origin_fetch_is_shifted(const struct origin_fetch *fetch);

enum origin_event origin_fetch_poll(struct origin_fetch *fetch);

/* The caller may change it. It has a Date only if the origin sent one. */
struct http_response *origin_fetch_response(struct origin_fetch *fetch);

/* After ORIGIN_RESPONSE; never NULL, and its pieces are in memory. */
struct body *origin_fetch_body(struct origin_fetch *fetch);

/* Whether it waits for a place among the origin's connections. */
bool origin_fetch_is_queued(const struct origin_fetch *fetch);

/* Before the first peek at the body: lets its pieces be in a pipe, where that is cheaper. */
void origin_fetch_splice(struct origin_fetch *fetch);

struct origin_failure origin_fetch_failure(const struct origin_fetch *fetch);

/*
 * At any time. The connection is kept for reuse if the whole body has arrived and was consumed or
 * is small, even if BODY_END was never asked for. NULL is ignored.
 */
void origin_fetch_close(struct origin_fetch *fetch);
