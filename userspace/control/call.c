#include "control/call.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "control/audit.h"
#include "http/reply.h"

/* The status page runs only its own script, which cannot turn a string into markup. */
#define SECURITY_POLICY                                                                 \
	"default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; " \
	"img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "  \
	"require-trusted-types-for 'script'"

static const struct {
	unsigned status;
	const char *code;
} faults[] = {
#define X(id, status, code) { status, code },
	CONTROL_FAULTS(X)
#undef X
};

struct control_call *control_call_create(struct control_service *service,
					 struct http_exchange *exchange, bool local)
{
	struct control_call *call = malloc(sizeof(*call));

	if (!call)
		return NULL;
	*call = (struct control_call){
		.service = service,
		.exchange = exchange,
		.zone_set = node_hold_zones(service->node),
		.local = local,
		.client = *exchange->client,
	};
	task_init(&call->task, NULL);
	service->call_count++;
	return call;
}

static void conclude(struct control_call *call, unsigned status, const char *fault_code)
{
	assert(!call->concluded);
	call->concluded = true;
	control_audit_record(call->service->audit, call, status, fault_code);
}

static void destroy(struct control_call *call)
{
	struct control_service *service = call->service;

	if (!call->concluded)
		conclude(call, 499, "abandoned");
	if (call->release)
		call->release(call->state);
	free(call->state);
	task_cancel(&call->task);
	buffer_release(&call->content);
	json_decref(call->input);
	json_decref(call->subjects);
	zone_set_drop(call->zone_set);
	free(call);
	if (!--service->call_count && service->stopping)
		loop_stop();
}

void control_call_leave(struct control_call *call)
{
	call->exchange = NULL;
	if (!call->suspended)
		destroy(call);
}

void control_call_suspend(struct control_call *call)
{
	call->suspended = true;
}

void control_call_resume(struct control_call *call)
{
	call->suspended = false;
	if (!call->exchange)
		destroy(call);
}

void *control_call_keep(struct control_call *call, size_t size, void (*release)(void *state))
{
	assert(!call->state);
	call->state = calloc(1, size);
	if (call->state)
		call->release = release;
	else
		control_reply_fault(call, CONTROL_FAILED, "out of memory");
	return call->state;
}

void control_call_note(struct control_call *call, struct slice zone, const char *kind,
		       struct slice text)
{
	if (!call->subjects)
		call->subjects = json_array();
	json_array_append_new(call->subjects, control_audit_subject(zone, kind, text));
}

static void respond(struct control_call *call, unsigned status, const char *type, struct body *body,
		    uint64_t length)
{
	struct http_response response;
	struct http_fields *fields = &response.fields;

	if (!call->exchange)
		return;
	http_response_init(&response, status, &call->exchange->arena);
	response.content_length = length;
	http_fields_add(fields, HTTP_CONTENT_TYPE, slice_from_string(type));
	http_fields_add(fields, HTTP_CACHE_CONTROL, SLICE("no-store"));
	http_fields_add(fields, HTTP_CACHE_STATUS, SLICE(HTTP_CACHE_NAME "; detail=control"));
	http_fields_add_named(fields, SLICE("Content-Security-Policy"), SLICE(SECURITY_POLICY));
	http_fields_add_named(fields, SLICE("X-Content-Type-Options"), SLICE("nosniff"));
	if (status == 401)
		http_fields_add_named(fields, SLICE("WWW-Authenticate"),
				      SLICE("Bearer realm=\"ringside\""));
	if (status == 405)
		http_fields_add_named(fields, SLICE("Allow"),
				      slice_from_string(call->route->method));
	http_exchange_respond(call->exchange, &response, body);
}

static int append_json(const char *text, size_t length, void *buffer)
{
	buffer_append(buffer, slice_make(text, length));
	return 0;
}

static void respond_json(struct control_call *call, unsigned status, json_t *value)
{
	struct buffer *content = &call->content;
	struct slice text =
		SLICE("{\"error\":{\"code\":\"failed\",\"message\":\"out of memory\"}}\n");

	buffer_release(content);
	int failure = json_dump_callback(value, append_json, content,
					 JSON_COMPACT | JSON_REAL_PRECISION(6));

	json_decref(value);
	buffer_append(content, SLICE("\n"));
	if (failure || content->failed)
		status = 500;
	else
		text = buffer_slice(content);
	respond(call, status, "application/json", memory_body_init(&call->body, text, NULL),
		text.length);
}

void control_reply(struct control_call *call, unsigned status, json_t *value)
{
	conclude(call, status, NULL);
	respond_json(call, status, value);
}

void control_reply_body(struct control_call *call, const char *type, struct body *body,
			uint64_t length)
{
	conclude(call, 200, NULL);
	respond(call, 200, type, body, length);
}

void control_reply_fault(struct control_call *call, enum control_fault fault, const char *format,
			 ...)
{
	struct error message;
	va_list arguments;

	va_start(arguments, format);
	vsnprintf(message.text, sizeof(message.text), format, arguments);
	va_end(arguments);
	conclude(call, faults[fault].status, faults[fault].code);
	respond_json(call, faults[fault].status,
		     json_pack("{s{ss so}}", "error", "code", faults[fault].code, "message",
			       control_json_string(message.text)));
}
