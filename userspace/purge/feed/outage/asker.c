/* Asks the witnesses for confirmations, each at its own pace, while the lease runs short. */
#include <stdio.h>

#include "base/clock.h"
#include "cluster/transfer.h"
#include "purge/feed/outage/outage.h"
#include "purge/handover.h"

#define QUESTIONS_PER_TRUST 4
#define IDLE_POLL_MS 50
#define BUSY_POLL_MS 2
#define MAX_ANSWER_BYTES MIB

struct line {
	struct transfer transfer;
	bool is_open, is_awaited;
	struct curl_slist *headers, *route;
	int64_t asked_ms;
	struct purge_position ahead; /* the witness's, if this node could not reach that */
};

struct asker {
	struct outage *outage;
	struct seat terms;
	uint64_t terms_number;
	struct line lines[SEAT_MAX_WITNESSES];
	int64_t confirmed_ms[SEAT_MAX_WITNESSES]; /* when each was asked for its last confirmation
						   */
};

static void close_line(struct line *line)
{
	if (line->transfer.max_bytes)
		transfer_release(&line->transfer);
	curl_slist_free_all(line->headers);
	curl_slist_free_all(line->route);
	*line = (struct line){ 0 };
}

static void hang_up(struct asker *asker)
{
	for (size_t i = 0; i < SEAT_MAX_WITNESSES; i++) {
		close_line(&asker->lines[i]);
		asker->confirmed_ms[i] = 0;
	}
}

/* The URL has the witness's name, which its certificate must prove. */
static bool open_line(struct asker *asker, struct line *line, const struct seat_witness *witness)
{
	const struct cluster_credentials *own = cluster_credentials(asker->outage->feed->cluster);
	char address[ADDRESS_TEXT_BYTES], route[sizeof("::") + ADDRESS_TEXT_BYTES];
	struct transfer *transfer = &line->transfer;

	(void)snprintf(route, sizeof(route), "::%s",
		       address_format(&witness->address, address).data);
	line->is_open = transfer_init(transfer, asker->terms.trust_ms, MAX_ANSWER_BYTES) &&
			transfer_use_roots(transfer, own->ca) &&
			transfer_identify(transfer, own->chain, own->key) &&
			transfer_add_header(&line->route, route) &&
			TRANSFER_SET(transfer, CONNECT_TO, line->route) &&
			TRANSFER_SET(transfer, TIMEOUT_MS, (long)asker->terms.trust_ms);
	if (!line->is_open)
		close_line(line);
	return line->is_open;
}

static void ask(struct asker *asker, struct line *line, const struct seat_witness *witness)
{
	struct purge_position own = purge_log_position(asker->outage->feed->purges);
	char url[sizeof("https:///") + CLUSTER_NAME_MAX_BYTES], question[128];
	bool is_open = line->is_open || open_line(asker, line, witness);

	line->asked_ms = clock_monotonic_ms();
	if (!is_open)
		return;
	(void)snprintf(url, sizeof(url), "https://%s/", witness->name);
	(void)snprintf(question, sizeof(question),
		       CONFIRMATION_FIELD ": " CONFIRMATION_FORMAT " %s",
		       purge_position_format(&own).text);
	transfer_reset(&line->transfer);
	curl_slist_free_all(line->headers);
	line->headers = NULL;
	if (transfer_add_header(&line->headers, question) &&
	    TRANSFER_SET(&line->transfer, HTTPHEADER, line->headers))
		transfer_begin(&line->transfer, url, NULL);
	line->is_awaited = line->transfer.running;
}

/* Only what goes on from this node's position: a gap is for etcd to judge. True if it got on. */
static bool catch_up(struct feed *feed, const struct confirmation *answer)
{
	pthread_mutex_lock(&feed->apply_lock);

	struct purge_position position = purge_log_position(feed->purges);
	const struct purge_record *records = answer->records;
	size_t first = 0, end;
	struct error ignored; /* the node stays behind, and so revalidates */

	while (first < answer->record_count &&
	       !purge_position_equal(&records[first].previous, &position))
		first++;
	for (end = first;
	     end < answer->record_count && purge_position_equal(&records[end].previous, &position);
	     end++)
		position = records[end].position;

	bool applied = end > first &&
		       purge_log_apply(feed->purges, records + first, end - first, &ignored);

	pthread_mutex_unlock(&feed->apply_lock);
	return applied;
}

static bool has_reached(const struct purge_position *own, const struct purge_position *other)
{
	return own->sequence == other->sequence ? purge_position_equal(own, other)
						: purge_position_covers(own, other);
}

static void take_answer(struct asker *asker, size_t index)
{
	struct feed *feed = asker->outage->feed;
	struct line *line = &asker->lines[index];
	struct confirmation answer;
	long status = 0;

	curl_easy_getinfo(line->transfer.curl, CURLINFO_RESPONSE_CODE, &status);
	if (line->transfer.outcome != CURLE_OK || status != 200 ||
	    !confirmation_parse(&answer, buffer_slice(&line->transfer.received)))
		return;

	bool got_on = catch_up(feed, &answer);
	struct purge_position own = purge_log_position(feed->purges);

	line->ahead = (struct purge_position){ 0 };
	/* A witness with another log has lost its journal, or else has found another etcd. */
	if (answer.position.log != own.log && !answer.is_joined)
		return;
	if (answer.position.log == own.log && has_reached(&own, &answer.position)) {
		asker->confirmed_ms[index] = line->asked_ms;
		return;
	}
	line->ahead = answer.position;
	if (got_on)
		line->asked_ms = 0;
}

/* True while the answer is awaited. */
static bool tend(struct asker *asker, size_t index)
{
	struct line *line = &asker->lines[index];

	if (!line->is_awaited &&
	    clock_monotonic_ms() - line->asked_ms >= asker->terms.trust_ms / QUESTIONS_PER_TRUST)
		ask(asker, line, &asker->terms.witnesses[index]);
	if (!line->is_awaited)
		return false;
	transfer_wait(&line->transfer, -1, 0);
	line->is_awaited = line->transfer.running;
	if (!line->is_awaited)
		take_answer(asker, index);
	return line->is_awaited || !line->asked_ms;
}

/* False unless confirmations are both needed and of use. */
static bool take_terms(struct asker *asker)
{
	struct outage *outage = asker->outage;
	struct feed *feed = outage->feed;
	int64_t now_ms = clock_monotonic_ms();

	pthread_mutex_lock(&feed->lock);

	bool are_new = asker->terms_number != outage->terms_number;
	bool asks = now_ms < outage->terms_until_ms &&
		    feed->leased_until_ms - now_ms < outage->terms.trust_ms;

	asker->terms = outage->terms;
	asker->terms_number = outage->terms_number;
	pthread_mutex_unlock(&feed->lock);
	if (are_new || !asks)
		hang_up(asker);
	return asks;
}

/* A node that has heard of a purge which it lacks does not serve on, whatever the majority says. */
static void vouch(struct asker *asker)
{
	struct outage *outage = asker->outage;
	struct feed *feed = outage->feed;
	struct purge_position own = purge_log_position(feed->purges);
	int64_t until_ms =
		seat_confirmed_until_ms(&asker->terms, asker->confirmed_ms, clock_monotonic_ms());

	for (size_t i = 0; i < asker->terms.witness_count; i++)
		if (asker->lines[i].ahead.log && !has_reached(&own, &asker->lines[i].ahead))
			return;
	pthread_mutex_lock(&feed->lock);
	if (asker->terms_number == outage->terms_number && !purge_log_is_outrun(feed->purges))
		feed_extend_locked(feed, MIN(until_ms, outage->terms_until_ms));
	pthread_mutex_unlock(&feed->lock);
}

void *outage_ask(void *argument)
{
	struct asker asker = { .outage = argument };
	bool is_busy;

	do {
		is_busy = false;
		if (!take_terms(&asker))
			continue;
		for (size_t i = 0; i < asker.terms.witness_count; i++)
			is_busy |= tend(&asker, i);
		vouch(&asker);
	} while (feed_pause(asker.outage->feed, is_busy ? BUSY_POLL_MS : IDLE_POLL_MS));
	hang_up(&asker);
	return NULL;
}
