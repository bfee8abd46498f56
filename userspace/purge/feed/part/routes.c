/* /v1/feed: what a parent offers to those who follow its purges. */
#include <stdlib.h>

#include "base/clock.h"
#include "control/access.h"
#include "control/input.h"
#include "purge/feed/feed.h"
#include "purge/feed/part/part.h"
#include "purge/part/submit.h"

#define MAX_ID_BYTES 64

struct subscription {
	struct control_call *call;
	struct feed_stream stream;
	struct task stirred, beat;
	struct timer timer;
	struct body body;
	struct buffer events;
	bool ending;
};

static bool serves_feed(struct control_call *call)
{
	return control_facts(call)->config->feed->serve_feed ||
	       control_fail(call, CONTROL_NOT_FOUND,
			    "this node serves no purge feed; set purge.serve_feed");
}

static enum body_status peek(struct body *body, size_t limit, struct body_piece *piece)
{
	struct subscription *subscription = CONTAINER_OF(body, struct subscription, body);
	struct buffer *events = &subscription->events;

	if (!buffer_length(events) && !events->failed && !subscription->ending) {
		buffer_release(events);
		feed_stream_read(&subscription->stream, events);
	}
	if (events->failed)
		return BODY_FAILED;
	if (!buffer_length(events))
		return subscription->ending ? BODY_END : BODY_WAIT;
	*piece = (struct body_piece){ .length = MIN(limit, buffer_length(events)),
				      .data = buffer_slice(events).data };
	return BODY_READY;
}

static void consume(struct body *body, size_t count)
{
	buffer_consume(&CONTAINER_OF(body, struct subscription, body)->events, count);
}

static void stir(struct task *task)
{
	body_wake(&CONTAINER_OF(task, struct subscription, stirred)->body);
}

/* A reload may have withdrawn the token or changed its zones, so the follower must come again. */
static void beat(struct task *task)
{
	struct subscription *subscription = CONTAINER_OF(task, struct subscription, beat);
	struct zone_set *zone_set = node_hold_zones(subscription->call->service->node);

	subscription->ending = zone_set != subscription->call->zone_set;
	zone_set_drop(zone_set);
	if (!buffer_length(&subscription->events) && !subscription->ending)
		buffer_append(&subscription->events, SLICE(":\n\n"));
	body_wake(&subscription->body);
	timer_start(&subscription->timer, FEED_HEARTBEAT_MS);
}

static void unsubscribe(void *state)
{
	struct subscription *subscription = state;

	if (!subscription->call)
		return;
	subscription->call->service->stream_count--;
	feed_stream_close(&subscription->stream);
	timer_stop(&subscription->timer);
	task_cancel(&subscription->beat);
	task_cancel(&subscription->stirred);
	buffer_release(&subscription->events);
}

static bool describe_stream(struct control_call *call, struct feed_stream *stream)
{
	struct slice last =
		http_fields_get_named(&call->exchange->request.fields, SLICE("Last-Event-ID"));

	if (last.length && !purge_position_parse(&stream->position, last))
		return control_fail(call, CONTROL_BAD_REQUEST,
				    "Last-Event-ID is not the id of an event");
	if (json_object_get(call->input, "follower") &&
	    !control_take_text(call, call->input, "follower", &stream->id))
		return false;
	if (stream->id.length > MAX_ID_BYTES)
		return control_fail(call, CONTROL_BAD_REQUEST, "\"follower\" is over %d bytes",
				    MAX_ID_BYTES);
	if (!call->local)
		stream->zones = call->token->zones;
	return true;
}

static void greet(struct control_call *call, struct buffer *events)
{
	buffer_append(events, SLICE("event: hello\ndata: " FEED_VERSION));
	for (size_t i = 0; i < call->zone_set->count; i++)
		if (control_sees_zone(call, call->zone_set->items[i]->cache.name))
			buffer_printf(events, " %.*s",
				      SLICE_PRINT(call->zone_set->items[i]->cache.name));
	buffer_append(events, SLICE("\n\n"));
}

static void run_get_feed(struct control_call *call)
{
	struct subscription *subscription =
		serves_feed(call) ? control_call_keep(call, sizeof(*subscription), unsubscribe)
				  : NULL;

	if (!subscription || !describe_stream(call, &subscription->stream))
		return;
	task_init(&subscription->stirred, stir);
	subscription->stream.task = &subscription->stirred;
	if (!feed_stream_open(control_facts(call)->feed, &subscription->stream)) {
		control_reply_fault(call, CONTROL_BUSY, "this node has %d followers; add a tier",
				    FEED_MAX_FOLLOWERS);
		return;
	}
	subscription->call = call;
	call->service->stream_count++;
	subscription->body = (struct body){ peek, consume, NULL };
	task_init(&subscription->beat, beat);
	timer_init(&subscription->timer, &subscription->beat);
	timer_start(&subscription->timer, FEED_HEARTBEAT_MS);
	greet(call, &subscription->events);
	control_reply_body(call, "text/event-stream", &subscription->body, HTTP_LENGTH_UNKNOWN);
}

static bool is_report(struct slice report)
{
	struct purge_position position;
	struct slice name;

	if (report.length > FEED_MAX_REPORT_BYTES)
		return false;
	while (report.length)
		if (!feed_next_reader(&report, &position, &name))
			return false;
	return true;
}

static void run_take_feed_report(struct control_call *call)
{
	json_int_t asked_ms = json_integer_value(json_object_get(call->input, "asked"));
	struct slice id, report;

	if (!serves_feed(call) || !control_take_text(call, call->input, "follower", &id) ||
	    !control_take_text(call, call->input, "report", &report))
		return;
	if (asked_ms <= 0 || !is_report(report))
		control_reply_fault(
			call, CONTROL_BAD_REQUEST,
			"\"asked\" must be above 0, and \"report\" at most %d KiB of lines "
			"\"POSITION NAME\"",
			(int)(FEED_MAX_REPORT_BYTES / KIB));
	else if (feed_take_report(control_facts(call)->feed, id, report, (uint64_t)asked_ms))
		control_reply(call, 200, json_object());
	else
		control_reply_fault(call, CONTROL_NOT_FOUND, "this follower is not connected here");
}

/* The zones need not exist here, since a child may have some of its own. */
static bool parse_rules(struct control_call *call, struct slice lines, struct purge_rule *rules,
			char *scratch)
{
	for (struct purge_rule *rule = rules; lines.length; rule++) {
		struct slice line = slice_cut(&lines, '\n');

		if (!purge_rule_parse(rule, line, scratch) ||
		    !slice_equal(rule->zone, purge_line_zone(line)) || !rule->zone.length ||
		    rule->zone.length > MAX_ID_BYTES)
			return control_fail(call, CONTROL_BAD_REQUEST,
					    "line %td is not \"KIND hard|soft ZONE TEXT\"",
					    rule - rules + 1);
		if (!control_sees_zone(call, rule->zone))
			return control_fail(call, CONTROL_FORBIDDEN,
					    "the token is not for the zone \"%.*s\"",
					    SLICE_PRINT(rule->zone));
		scratch += line.length;
	}
	return true;
}

static void run_take_feed_purge(struct control_call *call)
{
	struct slice lines;

	if (!serves_feed(call) || !control_take_text(call, call->input, "rules", &lines))
		return;

	size_t count = purge_count_lines(lines);
	struct purge_rule *rules = malloc(count * sizeof(*rules) + lines.length);

	if (!rules)
		control_reply_fault(call, CONTROL_FAILED, "out of memory");
	else if (parse_rules(call, lines, rules, (char *)(rules + count)))
		control_submit_purge(call, rules, count, 0);
	free(rules);
}

struct surveying {
	struct control_call *call;
	struct feed_survey survey;
	struct task done;
};

static void answer_survey(struct task *task)
{
	struct surveying *surveying = CONTAINER_OF(task, struct surveying, done);
	struct feed_survey *survey = &surveying->survey;

	if (survey->succeeded)
		control_reply(surveying->call, 200,
			      json_pack("{so}", "report",
					control_json_text(buffer_slice(&survey->report))));
	else
		control_reply_fault(surveying->call, CONTROL_UNAVAILABLE, "%s", survey->error.text);
	buffer_release(&survey->report);
	control_call_resume(surveying->call);
}

static void run_get_feed_survey(struct control_call *call)
{
	struct surveying *surveying =
		serves_feed(call) ? control_call_keep(call, sizeof(*surveying), NULL) : NULL;

	if (!surveying)
		return;
	surveying->call = call;
	surveying->survey.since_us = clock_monotonic_us();
	task_init(&surveying->done, answer_survey);
	control_call_suspend(call);
	feed_survey_start(control_facts(call)->feed, &surveying->survey, &surveying->done);
}

const struct control_route feed_routes[] = {
	{ "GET", "/v1/feed", CONFIG_ROLE_READ, 0, "follower", run_get_feed },
	{ "POST", "/v1/feed/report", CONFIG_ROLE_READ, 0, "follower asked report",
	  run_take_feed_report },
	{ "POST", "/v1/feed/purge", CONFIG_ROLE_PURGE, CONTROL_CHANGES, "rules",
	  run_take_feed_purge },
	{ "GET", "/v1/feed/survey", CONFIG_ROLE_PURGE, 0, "", run_get_feed_survey },
	{ 0 },
};
