#include "logs/access_line.h"

#include <time.h>

/* Breaking a time down takes a lock in libc, so each thread does it once a second. */
struct second_text {
	int64_t time_s;
	size_t length;
	char text[40];
};

static _Thread_local struct second_text iso_second, combined_second;

static struct slice second_in_utc(struct second_text *second, int64_t wall_ms,
				  enum config_log_format format)
{
	time_t time_s = wall_ms / 1000;
	struct tm parts;

	if ((!second->length || second->time_s != time_s) && gmtime_r(&time_s, &parts)) {
		second->time_s = time_s;
		second->length = strftime(second->text, sizeof(second->text),
					  format == CONFIG_LOG_JSON ? "%Y-%m-%dT%H:%M:%S"
								    : "%d/%b/%Y:%H:%M:%S +0000",
					  &parts);
	}
	return slice_make(second->text, second->length);
}

/* Quotes, backslashes and bytes that are not printable ASCII become `escape` and two hex digits. */
static void append_escaped(struct buffer *line, struct slice text, struct slice escape)
{
	static const char hex[] = "0123456789ABCDEF";
	size_t length = MIN(text.length, ACCESS_LINE_MAX_FIELD_BYTES);
	char *start = buffer_reserve(line, length * (escape.length + 2) + 1);
	char *next = start;

	if (!start)
		return;
	for (size_t i = 0; i < length; i++) {
		unsigned char byte = (unsigned char)text.data[i];

		if (byte >= ' ' && byte <= '~' && byte != '"' && byte != '\\') {
			*next++ = (char)byte;
			continue;
		}
		next = mempcpy(next, escape.data, escape.length);
		*next++ = hex[byte >> 4];
		*next++ = hex[byte & 15];
	}
	buffer_commit(line, (size_t)(next - start));
}

static struct slice protocol_name(enum http_version version)
{
	if (version == HTTP_VERSION_2)
		return SLICE("HTTP/2.0");
	return version == HTTP_VERSION_1_0 ? SLICE("HTTP/1.0") : SLICE("HTTP/1.1");
}

static void append_string(struct buffer *line, struct slice opening, struct slice text)
{
	buffer_append(line, opening);
	append_escaped(line, text, SLICE("\\u00"));
	buffer_append(line, SLICE("\""));
}

static void append_number(struct buffer *line, struct slice opening, uint64_t value)
{
	buffer_append(line, opening);
	buffer_append_decimal(line, value);
}

#define JSON_STRING(line, key, text) append_string(line, SLICE(",\"" key "\":\""), text)
#define JSON_NUMBER(line, key, value) append_number(line, SLICE(",\"" key "\":"), value)

static void format_json(struct buffer *line, const struct access_entry *entry, struct slice client)
{
	int ms = (int)(entry->wall_ms % 1000);
	char fraction[] = {
		'.', (char)('0' + ms / 100), (char)('0' + ms / 10 % 10), (char)('0' + ms % 10), 'Z',
		'"'
	};

	buffer_append(line, SLICE("{\"time\":\""));
	buffer_append(line, second_in_utc(&iso_second, entry->wall_ms, CONFIG_LOG_JSON));
	buffer_append(line, slice_make(fraction, sizeof(fraction)));
	JSON_STRING(line, "client", client);
	JSON_STRING(line, "zone", entry->zone);
	JSON_STRING(line, "method", entry->method);
	JSON_STRING(line, "scheme", entry->secure ? SLICE("https") : SLICE("http"));
	JSON_STRING(line, "host", entry->host);
	JSON_STRING(line, "target", entry->target);
	JSON_STRING(line, "protocol", protocol_name(entry->version));
	JSON_NUMBER(line, "status", entry->sample.status);
	JSON_NUMBER(line, "body_bytes", entry->sample.body_bytes);
	JSON_STRING(line, "outcome",
		    slice_from_string(traffic_outcome_name(entry->sample.outcome)));
	JSON_STRING(line, "cache_status", entry->cache_status);
	JSON_NUMBER(line, "latency_us", entry->sample.latency_us);
	JSON_NUMBER(line, "duration_us", entry->duration_us);
	JSON_STRING(line, "referer", entry->referer);
	JSON_STRING(line, "user_agent", entry->user_agent);
	buffer_append(line, entry->sample.complete ? SLICE(",\"complete\":true}\n")
						   : SLICE(",\"complete\":false}\n"));
}

static void append_or_dash(struct buffer *line, struct slice before, struct slice text)
{
	buffer_append(line, before);
	append_escaped(line, text.length ? text : SLICE("-"), SLICE("\\x"));
}

static void format_combined(struct buffer *line, const struct access_entry *entry,
			    struct slice client)
{
	buffer_append(line, client);
	buffer_append(line, SLICE(" - - ["));
	buffer_append(line, second_in_utc(&combined_second, entry->wall_ms, CONFIG_LOG_COMBINED));
	append_or_dash(line, SLICE("] \""), entry->method);
	append_or_dash(line, SLICE(" "), entry->target);
	append_or_dash(line, SLICE(" "), protocol_name(entry->version));
	append_number(line, SLICE("\" "), entry->sample.status);
	append_number(line, SLICE(" "), entry->sample.body_bytes);
	append_or_dash(line, SLICE(" \""), entry->referer);
	append_or_dash(line, SLICE("\" \""), entry->user_agent);
	buffer_append(line, SLICE("\"\n"));
}

void access_line_format(struct buffer *line, enum config_log_format format,
			const struct access_entry *entry)
{
	char text[ADDRESS_TEXT_BYTES];
	struct slice client = address_format_host(entry->client, text);

	if (format == CONFIG_LOG_JSON)
		format_json(line, entry, client);
	else
		format_combined(line, entry, client);
}
