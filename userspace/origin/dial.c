#include "origin/dial.h"

#include "origin/self.h"

/* Addresses share the connect timeout, but each gets long enough to resend a lost SYN. */
#define SHORTEST_SHARE_MS 2000

void origin_dial_start(struct origin_dial *dial, struct origin *origin, struct task *task)
{
	*dial = (struct origin_dial){ .origin = origin };
	resolver_query_start(&dial->query, &origin->name, task);
}

static enum origin_fault classify(enum stream_error error)
{
	switch (error) {
	case STREAM_REFUSED:
		return ORIGIN_FAULT_REFUSED;
	case STREAM_UNREACHABLE:
		return ORIGIN_FAULT_UNROUTABLE;
	case STREAM_TIMED_OUT:
		return ORIGIN_FAULT_CONNECT_TIMEOUT;
	case STREAM_TLS_FAILED:
		return ORIGIN_FAULT_TLS;
	case STREAM_BAD_CERTIFICATE:
		return ORIGIN_FAULT_CERTIFICATE;
	case STREAM_EXHAUSTED:
		return ORIGIN_FAULT_EXHAUSTED;
	default:
		return ORIGIN_FAULT_TERMINATED;
	}
}

/* A guest's name was chosen by a client or an origin, and may be one that leads here. */
static void skip_own_addresses(struct origin_dial *dial)
{
	const struct resolver_answer *answer = &dial->query.answer;

	while (dial->tried < answer->count && origin_self_has(&answer->addresses[dial->tried]))
		dial->tried++;
	if (dial->tried == answer->count) {
		dial->fault = ORIGIN_FAULT_SELF;
		dial->cause =
			"its name leads to this node; set name_servers that know the real one";
	}
}

static void connect_next(struct origin_dial *dial)
{
	const struct origin *origin = dial->origin;
	const struct resolver_answer *answer = &dial->query.answer;
	const struct origin_peer *peer = origin->group->peer;
	int64_t whole_ms = origin->group->connect_timeout_ms;
	int64_t share_ms = MAX(whole_ms / answer->count, MIN(whole_ms, SHORTEST_SHARE_MS));

	if (origin_is_guest(origin))
		skip_own_addresses(dial);
	if (dial->fault)
		return;
	dial->stream = stream_connect(&answer->addresses[dial->tried++], origin->tls,
				      peer ? peer->name : origin->name.hostname, share_ms,
				      dial->query.task);
	if (!dial->stream)
		dial->fault = ORIGIN_FAULT_EXHAUSTED;
	else if (peer)
		stream_connect_as_neighbour(dial->stream, &peer->source);
}

static struct stream *hand_over(struct origin_dial *dial)
{
	struct stream *stream = dial->stream;

	resolver_name_note(&dial->origin->name, stream_peer(stream), true);
	dial->origin->sponsor->connections_opened++;
	dial->stream = NULL;
	return stream;
}

static void drop_failed(struct origin_dial *dial)
{
	resolver_name_note(&dial->origin->name, stream_peer(dial->stream), false);
	dial->origin->sponsor->connections_failed++;
	if (dial->tried == dial->query.answer.count) {
		dial->fault = classify(stream_error(dial->stream));
		dial->cause = stream_error_text(dial->stream);
	}
	origin_dial_cancel(dial);
}

struct stream *origin_dial_poll(struct origin_dial *dial)
{
	const struct resolver_answer *answer = &dial->query.answer;

	if (!resolver_query_is_done(&dial->query))
		return NULL;
	if (!answer->count)
		dial->fault = answer->timed_out ? ORIGIN_FAULT_DNS_TIMEOUT : ORIGIN_FAULT_DNS;
	while (!dial->fault) {
		if (!dial->stream)
			connect_next(dial);
		else if (stream_is_established(dial->stream))
			return hand_over(dial);
		else if (stream_error(dial->stream) != STREAM_OK)
			drop_failed(dial);
		else
			break;
	}
	return NULL;
}

void origin_dial_cancel(struct origin_dial *dial)
{
	resolver_query_cancel(&dial->query);
	if (dial->stream)
		stream_close(dial->stream, STREAM_RESET);
	dial->stream = NULL;
}
