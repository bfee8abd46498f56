#include "cache/recode/choice.h"

/* 0 for none. Another cache keeps the gzip, which serves all its clients, and recodes that. */
static enum coding coding_for(const struct object *source, const struct cache_request *request)
{
	const struct object_content *content = &source->content;
	const struct http_fields *asked = &request->request->fields;

	if (content->kind != OBJECT_RESPONSE || !(content->flags & OBJECT_NEGOTIATED) ||
	    request->asker_keeps || http_fields_has(asked, HTTP_RANGE))
		return 0;

	struct http_response stored = object_response(source);
	enum coding coding = coding_preferred(asked);

	if (!coding || !(content->flags & OBJECT_COMPRESSED ? coding_may_compress(&stored)
							    : coding_may_recode(&stored)))
		return 0;
	return coding;
}

/* Takes the reference. An object is usable only with its own body, which must stay popular too. */
static void take_found(struct recoding_choice *choice, struct catalog *catalog,
		       struct object *recoding)
{
	const struct object *source = choice->source;
	struct store_key key;

	store_touch(catalog->store, &recoding->place.key);
	if (!recoding->content.length) {
		object_drop(recoding);
		return;
	}
	choice->found = recoding;
	for (uint64_t i = 0; i < object_chunk_count(source); i++) {
		key_for_chunk(&key, &source->content.body, i);
		store_touch(catalog->store, &key);
	}
}

bool recoding_continue(struct recoding_choice *choice, struct recoder *recoder,
		       const struct cache_request *request)
{
	struct store_read *read = &choice->read;
	struct object *recoding = NULL;

	if (read->state == STORE_READ_PENDING)
		return false;
	if (read->state == STORE_READ_FOUND) {
		struct object_place place = recoder_place(choice->source, choice->coding);

		recoding = object_decode(read->blob, read->payload, &place, read->sequence);
	}
	store_read_close(read);
	if (recoding) {
		catalog_promote_recoding(recoder->catalog, recoding);
		take_found(choice, recoder->catalog, recoding);
	} else if (http_request_is(request->request, "GET")) {
		recoder_want(recoder, choice->source, choice->coding);
	}
	return true;
}

bool recoding_choose(struct recoding_choice *choice, struct recoder *recoder, struct object *source,
		     const struct cache_request *request, struct task *task)
{
	struct catalog *catalog = recoder->catalog;

	choice->coding = coding_for(source, request);
	if (!choice->coding)
		return true;
	choice->source = object_hold(source);

	struct object_place place = recoder_place(source, choice->coding);
	struct object *recoding = hot_table_get(catalog->hot, &place.key, true);

	if (recoding) {
		take_found(choice, catalog, recoding);
		return true;
	}
	store_read_start(catalog->store, &choice->read, &place.key, STORE_READ_UNCOUNTED, task);
	return recoding_continue(choice, recoder, request);
}

void recoding_close(struct recoding_choice *choice)
{
	if (!choice->source)
		return;
	store_read_close(&choice->read);
	object_drop(choice->found);
	object_drop(choice->source);
	choice->found = choice->source = NULL;
}
