#include "cache/rules/validation.h"

#include "cache/rules/coding.h"
#include "http/date.h"

/* For asking only whether a date is well-formed, or equal to another. */
#define ANY_TIME_S INT64_C(1767225600)

bool validation_get_date(const struct http_fields *fields, enum http_field_id id, int64_t now_s,
			 int64_t *time_s)
{
	return http_fields_has(fields, id) &&
	       http_date_parse(http_fields_get(fields, id), now_s, time_s);
}

static struct slice get_tag(const struct http_fields *fields)
{
	return http_fields_get(fields, HTTP_ETAG);
}

static bool is_weak(struct slice tag)
{
	return slice_starts_with(tag, SLICE("W/"));
}

static struct slice opaque_part(struct slice tag)
{
	return slice_skip(tag, is_weak(tag) ? 2 : 0);
}

static bool has_modification_date(const struct http_fields *fields)
{
	int64_t time_s;

	return validation_get_date(fields, HTTP_LAST_MODIFIED, ANY_TIME_S, &time_s);
}

static bool same_date(struct slice a, struct slice b)
{
	int64_t a_s, b_s;

	return slice_equal(a, b) || (http_date_parse(a, ANY_TIME_S, &a_s) &&
				     http_date_parse(b, ANY_TIME_S, &b_s) && a_s == b_s);
}

static bool same_modification_date(const struct http_fields *a, const struct http_fields *b)
{
	return same_date(http_fields_get(a, HTTP_LAST_MODIFIED),
			 http_fields_get(b, HTTP_LAST_MODIFIED));
}

/* The object could not have changed again within the second that it names (RFC 9110, 8.8.2.2). */
static bool has_strong_date(const struct http_fields *response, int64_t now_s)
{
	int64_t modified_s, date_s;

	return validation_get_date(response, HTTP_LAST_MODIFIED, now_s, &modified_s) &&
	       validation_get_date(response, HTTP_DATE, now_s, &date_s) && modified_s < date_s;
}

/* Another version may have come, or may yet come, with the same date. */
static bool has_recent_date(const struct http_fields *response)
{
	int64_t modified_s, date_s;

	return validation_get_date(response, HTTP_LAST_MODIFIED, ANY_TIME_S, &modified_s) &&
	       validation_get_date(response, HTTP_DATE, ANY_TIME_S, &date_s) &&
	       modified_s >= date_s;
}

static bool has_usable_date(const struct http_fields *response)
{
	return has_modification_date(response) && !has_recent_date(response);
}

void validation_strip_for_storage(struct http_fields *response)
{
	http_fields_remove_hop_by_hop(response);
	http_fields_remove(response, HTTP_AGE);
	http_fields_remove_named(response, SLICE("Proxy-Authenticate"));
	http_fields_remove_named(response, SLICE("Proxy-Authentication-Info"));
}

bool validation_has_validator(const struct http_fields *response)
{
	return get_tag(response).length || has_usable_date(response);
}

bool validation_add_conditions(struct http_fields *request, const struct http_fields *stored)
{
	if (get_tag(stored).length)
		http_fields_set(request, HTTP_IF_NONE_MATCH, get_tag(stored));
	if (has_usable_date(stored))
		http_fields_set(request, HTTP_IF_MODIFIED_SINCE,
				http_fields_get(stored, HTTP_LAST_MODIFIED));
	return validation_has_validator(stored);
}

/* Unlike a quoted string, an entity tag has no escapes, so the common list parser will not do. */
static struct slice take_tag(struct slice *rest)
{
	bool quoted = false;
	size_t end = 0;

	for (; end < rest->length && (quoted || rest->data[end] != ','); end++)
		quoted ^= rest->data[end] == '"';

	struct slice tag = slice_trim(slice_make(rest->data, end));

	*rest = slice_skip(*rest, MIN(end + 1, rest->length));
	return tag;
}

static bool offers_tag(const struct http_fields *request, struct slice tag)
{
	http_fields_for_each(field, request) {
		struct slice rest = field->value;

		while (field->id == HTTP_IF_NONE_MATCH && rest.length) {
			struct slice offered = take_tag(&rest);

			if (slice_equal(offered, SLICE("*")) ||
			    (tag.length && slice_equal(opaque_part(offered), opaque_part(tag))))
				return true;
		}
	}
	return false;
}

static bool is_repeated(const struct http_fields *fields, enum http_field_id id)
{
	unsigned lines = 0;

	http_fields_for_each(field, fields)
		lines += field->id == id;
	return lines > 1;
}

bool validation_is_not_modified(const struct http_fields *request,
				const struct http_response *response, int64_t now_s)
{
	const struct http_fields *fields = &response->fields;
	int64_t since_s, modified_s;

	if (response->status < 200 || response->status > 299)
		return false;
	if (http_fields_has(request, HTTP_IF_NONE_MATCH))
		return offers_tag(request, get_tag(fields));
	return validation_get_date(request, HTTP_IF_MODIFIED_SINCE, now_s, &since_s) &&
	       !is_repeated(request, HTTP_IF_MODIFIED_SINCE) &&
	       (validation_get_date(fields, HTTP_LAST_MODIFIED, now_s, &modified_s) ||
		validation_get_date(fields, HTTP_DATE, now_s, &modified_s)) &&
	       modified_s + has_recent_date(fields) <= since_s;
}

void validation_make_not_modified(struct http_response *response)
{
	response->status = 304;
	http_fields_remove(&response->fields, HTTP_CONTENT_TYPE);
	http_fields_remove(&response->fields, HTTP_CONTENT_ENCODING);
	http_fields_remove(&response->fields, HTTP_CONTENT_RANGE);
	http_fields_remove_named(&response->fields, SLICE("Content-Language"));
	coding_remove_digests(&response->fields);
}

/* RFC 9111, section 4.3.5. */
static bool head_confirms(const struct http_response *stored, const struct http_response *head)
{
	struct slice tag = get_tag(&head->fields);

	return stored->status == head->status &&
	       (tag.length || !has_recent_date(&stored->fields)) &&
	       (!tag.length ||
		slice_equal(opaque_part(tag), opaque_part(get_tag(&stored->fields)))) &&
	       (!http_fields_has(&head->fields, HTTP_LAST_MODIFIED) ||
		same_modification_date(&stored->fields, &head->fields)) &&
	       (head->content_length == HTTP_LENGTH_UNKNOWN ||
		head->content_length == stored->content_length);
}

bool validation_confirms(const struct http_response *stored, const struct http_response *update)
{
	struct slice old_tag = get_tag(&stored->fields), new_tag = get_tag(&update->fields);

	if (update->status != 304)
		return head_confirms(stored, update);

	/*
	 * If the tag was the only condition, a 304 can only mean that it matched, whatever tag it
	 * names: servers that compress as they send are known to name the uncompressed one. If a
	 * date was sent too, the origin may have compared just that.
	 */
	if (!has_usable_date(&stored->fields))
		return old_tag.length;
	if (old_tag.length && new_tag.length)
		return slice_equal(opaque_part(old_tag), opaque_part(new_tag));
	return !http_fields_has(&update->fields, HTTP_LAST_MODIFIED) ||
	       same_modification_date(&stored->fields, &update->fields);
}

/* The stored bytes depend on these, so no update changes them. */
static bool describes_bytes(const struct http_field *field)
{
	return field->id == HTTP_ETAG || field->id == HTTP_CONTENT_ENCODING ||
	       field->id == HTTP_CONTENT_RANGE || coding_is_digest(field);
}

void validation_merge(struct http_fields *merged, const struct http_fields *stored,
		      const struct http_fields *update)
{
	http_fields_for_each(field, stored)
		if (describes_bytes(field) || !http_fields_get_named(update, field->name).data)
			http_fields_append(merged, field);
	http_fields_for_each(field, update)
		if (!describes_bytes(field))
			http_fields_append(merged, field);
}

struct slice validation_strong_validator(const struct http_fields *response, int64_t now_s)
{
	struct slice tag = get_tag(response);

	if (slice_starts_with(tag, SLICE("\"")))
		return tag;
	/* A server that compresses as it sends may give one file different bytes each time. */
	if (has_strong_date(response, now_s) && !coding_is_applied(response))
		return http_fields_get(response, HTTP_LAST_MODIFIED);
	return SLICE("");
}

enum validation_match validation_compare(const struct http_fields *stored,
					 const struct http_response *answer, int64_t now_s)
{
	const struct http_fields *fields = &answer->fields;
	struct slice old_tag = get_tag(stored), new_tag = get_tag(fields);
	bool has_strong_tag = slice_starts_with(old_tag, SLICE("\""));
	bool has_date = http_fields_has(fields, HTTP_LAST_MODIFIED);

	if (old_tag.length && new_tag.length) {
		if (!slice_equal(old_tag, new_tag))
			return VALIDATION_DIFFERENT;
		if (has_strong_tag)
			return VALIDATION_SAME;
	}
	if (has_date && has_modification_date(stored) && !same_modification_date(stored, fields))
		return VALIDATION_DIFFERENT;
	if (!has_strong_date(stored, now_s) || coding_is_applied(stored))
		return VALIDATION_UNPROVEN;

	/* A 206 to If-Range may leave the date out, but not the tag (RFC 9110, section 15.3.7). */
	return has_date || (answer->status == 206 && !has_strong_tag) ? VALIDATION_SAME
								      : VALIDATION_UNPROVEN;
}

bool validation_same_coding(const struct http_fields *stored, const struct http_response *answer)
{
	const struct http_fields *fields = &answer->fields;

	/* A 206 to If-Range may leave the field out. */
	if (!coding_is_applied(fields))
		return answer->status == 206 || !coding_is_applied(stored);
	return slice_equal_nocase(http_fields_get(stored, HTTP_CONTENT_ENCODING),
				  http_fields_get(fields, HTTP_CONTENT_ENCODING));
}

bool validation_range_applies(const struct http_fields *request, const struct http_fields *response,
			      int64_t now_s)
{
	struct slice condition = http_fields_get(request, HTTP_IF_RANGE);

	if (!condition.data)
		return true;
	if (!condition.length || is_weak(condition) || is_repeated(request, HTTP_IF_RANGE))
		return false;
	return slice_equal(condition, get_tag(response)) ||
	       (has_strong_date(response, now_s) &&
		same_date(condition, http_fields_get(response, HTTP_LAST_MODIFIED)));
}
