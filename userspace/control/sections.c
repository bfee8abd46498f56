#include "control/sections.h"

json_t *control_describe_sections(struct node *node)
{
	json_t *members = json_object();

#define X(name) json_object_set_new(members, #name, control_##name##_section.describe(node));
	CONTROL_SECTIONS(X)
#undef X
	return members;
}

void control_expose_sections(struct node *node, struct exposition *exposition)
{
#define X(name) control_##name##_section.expose(node, exposition);
	CONTROL_SECTIONS(X)
#undef X
}
