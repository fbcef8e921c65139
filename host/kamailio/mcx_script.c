/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The script's functions, native and in KEMI. */

#include "core/mod_fix.h"
#include "core/parser/digest/digest.h"
#include "core/parser/parse_from.h"
#include "core/parser/parse_to.h"
#include "core/socket_info.h"

#include "mcx_internal.h"

static const str none = STR_NULL;
static int has_handle;

int mcx_may_trust_subscribers(void)
{
	return (has_handle || sr_kemi_eng_get()) && (module_loaded("auth") || module_loaded("registrar"));
}

static int is_third_party_register(sip_msg_t *msg)
{
	if(msg->REQ_METHOD != METHOD_REGISTER || parse_from_header(msg) < 0 || parse_to_header(msg) < 0)
		return 0;
	return !STR_EQ(get_from(msg)->uri, get_to(msg)->uri);
}

/* The auth module lets a PRACK through unchecked too. */
static int is_unchallengeable(sip_msg_t *msg)
{
	return msg->REQ_METHOD & (METHOD_ACK | METHOD_CANCEL | METHOD_PRACK);
}

/* Kept from one request to the next, since those that are not ours come this way too. */
static str local_uri(struct socket_info *socket)
{
	static struct socket_info *last;
	static mcx_uri_t room;
	static str uri;
	if(socket != last)
		uri = mcx_public_uri(&room, socket);
	last = socket;
	return uri;
}

static mcx_received_t received(sip_msg_t *msg)
{
	char *transport = get_proto_name(msg->rcv.proto);
	int has_dialog = !(msg->REQ_METHOD & (METHOD_MESSAGE | METHOD_PUBLISH | METHOD_REGISTER | METHOD_ACK));
	return (mcx_received_t){msg, {msg->buf, msg->len}, *GET_RURI(msg),
			{(char *)msg->rcv.src_ip.u.addr, msg->rcv.src_ip.len}, {transport, strlen(transport)},
			has_dialog ? local_uri(msg->rcv.bind_address) : none, msg->rcv.src_port,
			is_third_party_register(msg)};
}

static int handle(sip_msg_t *msg, int speaker, str identity)
{
	if(msg->first_line.type != SIP_REQUEST)
		return -1;
	mcx_received_t request = received(msg);
	return mcx_request(&request, speaker, identity);
}

/* The credentials that the auth module has read, if any. */
static struct hdr_field *checked_credentials(sip_msg_t *msg)
{
	struct hdr_field *checked = NULL;
	get_authorized_cred(msg->proxy_auth, &checked);
	if(!checked)
		get_authorized_cred(msg->authorization, &checked);
	return checked;
}

/* $au is of the first credentials, which need not be those whose password was checked. */
static int names_two_users(sip_msg_t *msg)
{
	struct hdr_field *checked = checked_credentials(msg);
	if(!checked || parse_headers(msg, HDR_EOH_F, 0) < 0)
		return checked != NULL;
	struct hdr_field *first = msg->proxy_auth ? msg->proxy_auth : msg->authorization;
	if(!first || parse_credentials(first) != 0)
		return 1;
	return !STR_EQ(((auth_body_t *)first->parsed)->digest.username.whole,
			((auth_body_t *)checked->parsed)->digest.username.whole);
}

/* $au and $fu are set whether or not anyone has checked a password. */
static void warn_if_unchecked(sip_msg_t *msg)
{
	static int has_warned;
	if(!has_warned && !is_unchallengeable(msg) && !checked_credentials(msg) && module_loaded("auth")) {
		has_warned = 1;
		LM_ERR("UNSAFE: mcx_handle_as() has taken a request whose password was not checked. Unless the script knows"
			   " the sender by other means, anyone can raise and cancel alerts as any user. See mcx.cfg\n");
	}
}

static int ki_handle(sip_msg_t *msg)
{
	return handle(msg, MCX_ASSERTED, none);
}

static int ki_handle_as(sip_msg_t *msg, str *identity)
{
	int result = handle(msg, MCX_AUTHENTICATED, names_two_users(msg) ? none : *identity);
	if(result > 0)
		warn_if_unchecked(msg);
	return result;
}

static int ki_handle_unchallenged(sip_msg_t *msg)
{
	return msg->first_line.type == SIP_REQUEST && is_unchallengeable(msg) ? handle(msg, MCX_NOBODY, none) : -1;
}

static int ki_is_for_us(sip_msg_t *msg)
{
	if(msg->first_line.type != SIP_REQUEST)
		return -1;
	mcx_received_t request = received(msg);
	return mcx_is_for_us(&request);
}

static int ki_is_from_us(sip_msg_t *msg)
{
	return mcx_is_from_us((str){msg->buf, msg->len});
}

static int ki_registered(sip_msg_t *msg, str *identity, int seconds)
{
	if(msg->first_line.type != SIP_REQUEST || msg->REQ_METHOD != METHOD_REGISTER || names_two_users(msg))
		return -1;
	return mcx_registered((str){msg->buf, msg->len}, *identity, seconds);
}

static int ki_in_coverage(sip_msg_t *msg, str *user)
{
	return mcx_report(*user, none, 0);
}

static int ki_affiliated(sip_msg_t *msg, str *user, str *group)
{
	return group->s ? mcx_report(*user, *group, 1) : -1;
}

static int ki_deaffiliated(sip_msg_t *msg, str *user, str *group)
{
	return group->s ? mcx_report(*user, *group, 0) : -1;
}

static int value(sip_msg_t *msg, char *parameter, str *text)
{
	return fixup_get_svalue(msg, (gparam_t *)parameter, text) == 0;
}

/* A native function takes two parameters, whether it uses them or not. */
#define NATIVE(name, result)                                \
	static int w_##name(sip_msg_t *msg, char *p1, char *p2) \
	{                                                       \
		__attribute__((unused)) str first, second;          \
		return result;                                      \
	}
NATIVE(handle, ki_handle(msg))
NATIVE(handle_as, ki_handle_as(msg, value(msg, p1, &first) ? &first : &(str)STR_NULL))
NATIVE(handle_unchallenged, ki_handle_unchallenged(msg))
NATIVE(is_for_us, ki_is_for_us(msg))
NATIVE(is_from_us, ki_is_from_us(msg))
NATIVE(in_coverage, value(msg, p1, &first) ? ki_in_coverage(msg, &first) : -1)
NATIVE(affiliated, value(msg, p1, &first) && value(msg, p2, &second) ? ki_affiliated(msg, &first, &second) : -1)
NATIVE(deaffiliated, value(msg, p1, &first) && value(msg, p2, &second) ? ki_deaffiliated(msg, &first, &second) : -1)

static int note_handle(void **parameter, int number)
{
	has_handle = 1;
	return 0;
}

static int w_registered(sip_msg_t *msg, char *p1, char *p2)
{
	str identity;
	int seconds;
	if(!value(msg, p1, &identity) || fixup_get_ivalue(msg, (gparam_t *)p2, &seconds) != 0)
		return -1;
	return ki_registered(msg, &identity, seconds);
}

cmd_export_t mcx_commands[] = {
		{"mcx_handle", (cmd_function)w_handle, 0, note_handle, 0, REQUEST_ROUTE},
		{"mcx_handle", (cmd_function)w_handle_as, 1, fixup_spve_null, fixup_free_spve_null, REQUEST_ROUTE},
		{"mcx_handle_as", (cmd_function)w_handle_as, 1, fixup_spve_null, fixup_free_spve_null, REQUEST_ROUTE},
		{"mcx_handle_unchallenged", (cmd_function)w_handle_unchallenged, 0, 0, 0, REQUEST_ROUTE},
		{"mcx_is_for_us", (cmd_function)w_is_for_us, 0, 0, 0, REQUEST_ROUTE},
		{"mcx_is_from_us", (cmd_function)w_is_from_us, 0, 0, 0, REQUEST_ROUTE},
		{"mcx_registered", (cmd_function)w_registered, 2, fixup_spve_igp, fixup_free_spve_igp, REQUEST_ROUTE},
		{"mcx_in_coverage", (cmd_function)w_in_coverage, 1, fixup_spve_null, fixup_free_spve_null, ANY_ROUTE},
		{"mcx_affiliated", (cmd_function)w_affiliated, 2, fixup_spve_spve, fixup_free_spve_spve, ANY_ROUTE},
		{"mcx_deaffiliated", (cmd_function)w_deaffiliated, 2, fixup_spve_spve, fixup_free_spve_spve, ANY_ROUTE},
		{0, 0, 0, 0, 0, 0}};

#define KEMI(name, ...) {str_init("mcx"), str_init(#name), SR_KEMIP_INT, ki_##name, {__VA_ARGS__}}
sr_kemi_t mcx_kemi_functions[] = {KEMI(handle, SR_KEMIP_NONE), KEMI(handle_as, SR_KEMIP_STR),
		KEMI(handle_unchallenged, SR_KEMIP_NONE), KEMI(is_for_us, SR_KEMIP_NONE), KEMI(is_from_us, SR_KEMIP_NONE),
		KEMI(registered, SR_KEMIP_STR, SR_KEMIP_INT), KEMI(in_coverage, SR_KEMIP_STR),
		KEMI(affiliated, SR_KEMIP_STR, SR_KEMIP_STR), KEMI(deaffiliated, SR_KEMIP_STR, SR_KEMIP_STR),
		{STR_NULL, STR_NULL, 0, NULL, {0}}};
