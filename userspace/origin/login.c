#include "origin/login.h"

/* Takes the name of such a scheme off the front. */
static bool take_scheme(struct slice *text)
{
	static const struct slice schemes[] = { SLICE_INIT("NTLM"), SLICE_INIT("Negotiate"),
						SLICE_INIT("Nego2"), SLICE_INIT("Kerberos") };

	for (size_t i = 0; i < ARRAY_LENGTH(schemes); i++) {
		if (http_has_prefix(*text, schemes[i])) {
			*text = slice_skip(*text, schemes[i].length);
			return true;
		}
	}
	return false;
}

/* Whether a line of that field names such a scheme, with at least so many bytes after it. */
static bool names_scheme(const struct http_fields *fields, struct slice name, size_t token_bytes)
{
	http_fields_for_each(field, fields) {
		struct slice rest = field->value, member;

		while (slice_equal_nocase(field->name, name) && http_list_next(&rest, &member))
			if (take_scheme(&member) && member.length >= token_bytes)
				return true;
	}
	return false;
}

bool origin_login_is_for_connection(const struct http_fields *request)
{
	return http_fields_has(request, HTTP_AUTHORIZATION) &&
	       names_scheme(request, http_field_name(HTTP_AUTHORIZATION), 0);
}

bool origin_login_goes_on(const struct http_response *response)
{
	return response->status == 401 &&
	       names_scheme(&response->fields, SLICE("WWW-Authenticate"), 1);
}
