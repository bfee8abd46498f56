#include "zone/variables.h"

#include <inttypes.h>

#include "base/random.h"
#include "config/values.h"
#include "http/url.h"

#define MAX_PIECES 32

#define X(id, name) name,
static const char *const names[] = { VARIABLE_LIST(X) NULL };
#undef X

static const struct value_type variable_value = { .size = sizeof(enum variable), .choices = names };

static bool read_piece(struct reader *reader, const struct document_node *node,
		       struct template_piece *piece)
{
	const struct document_node *variable = document_find(node, "variable");

	if (node->kind != DOCUMENT_TEXT &&
	    (node->count != 2 || !(variable || document_find(node, "file"))))
		return reader_fail(reader, node,
				   "expected text or {file: PATH} or {variable: NAME}");
	return variable ? schema_read(reader, &variable_value, variable, &piece->variable)
			: schema_read(reader, &secret_value, node, &piece->text);
}

static bool read_template(struct reader *reader, const struct document_node *node, void *value)
{
	struct template *template = value;
	bool is_list = node->kind == DOCUMENT_LIST;
	size_t count = is_list ? node->count : 1;

	if (!count || count > MAX_PIECES)
		return reader_fail(reader, node, "a value has 1 to %d pieces", MAX_PIECES);
	template->pieces.items =
		reader_allocate(reader, node, count * sizeof(struct template_piece));
	for (size_t i = 0; template->pieces.items && i < count; i++) {
		struct template_piece *piece = &template->pieces.items[template->pieces.count++];

		if (!read_piece(reader, is_list ? node->items[i] : node, piece))
			return false;
		if (!piece->text.length)
			template->variables |= 1U << piece->variable;
	}
	/* It would look like several values, and be sent as one word. */
	if (count > 1 && !template->variables)
		return reader_fail(reader, node,
				   "a list is joined around a {variable: NAME}; write several "
				   "values as \"a, b\"");
	return template->pieces.items != NULL;
}

const struct value_type template_value =
	VALUE(struct template, read_template, .takes_any_node = true);

static bool has_client(const struct variables *variables)
{
	return variables->client && variables->client->any.sa_family != AF_UNSPEC;
}

struct country variables_country(struct variables *variables)
{
	if (!variables->country.code[0]) {
		struct ip ip = has_client(variables) ? ip_from_address(variables->client)
						     : (struct ip){ 0 };

		variables->country = country_of(variables->countries, &ip);
	}
	return variables->country;
}

struct slice variables_request_id(struct variables *variables)
{
	if (!variables->request_id.length)
		variables->request_id = arena_printf(variables->arena, "%016" PRIx64 "%016" PRIx64,
						     random_u64(), random_u64());
	return variables->request_id;
}

static struct slice client_text(const struct variables *variables)
{
	char text[ADDRESS_TEXT_BYTES];

	if (!has_client(variables))
		return SLICE("");

	struct ip ip = ip_from_address(variables->client);

	return arena_copy(variables->arena, ip_format(&ip, text));
}

static struct slice expand_piece(const struct template_piece *piece, struct variables *variables)
{
	if (piece->text.length)
		return piece->text;
	switch (piece->variable) {
	case VARIABLE_CLIENT:
		return client_text(variables);
	case VARIABLE_HOST:
		return http_host_name(variables->host);
	case VARIABLE_SCHEME:
		return variables->secure ? SLICE("https") : SLICE("http");
	case VARIABLE_COUNTRY:
		variables_country(variables);
		return slice_make(variables->country.code, sizeof(variables->country.code));
	case VARIABLE_OUTCOME:
		return slice_from_string(variables->outcome);
	case VARIABLE_REQUEST_ID:
		return variables_request_id(variables);
	}
	return SLICE("");
}

struct slice template_expand(const struct template *template, struct variables *variables)
{
	struct slice value = expand_piece(&template->pieces.items[0], variables);

	for (size_t i = 1; i < template->pieces.count; i++)
		value = ARENA_JOIN(variables->arena, value,
				   expand_piece(&template->pieces.items[i], variables));
	return slice_trim(value);
}
