/* Reads OPC UA nodes with open62541, which shares no code with our server.
 *
 * Arguments: URL USER PASSWORD CERTIFICATE KEY TRUSTED NODE...
 * The certificates and key are in hex. An empty user is anonymous; an empty certificate, plain.
 * Each node gives a line "=status|value|source time|status of a write".
 */
#include <open62541/client_config_default.h>
#include <open62541/client_highlevel.h>
#include <stdio.h>
#include <stdlib.h>

static UA_ByteString from_hex(const char *hex) {
    UA_ByteString bytes;
    UA_ByteString_allocBuffer(&bytes, strlen(hex) / 2);
    for (size_t i = 0; i < bytes.length; i++)
        sscanf(hex + 2 * i, "%2hhx", &bytes.data[i]);
    return bytes;
}

static void print_value(const UA_Variant *value) {
    if (value->type == &UA_TYPES[UA_TYPES_DOUBLE])
        printf("%.17g", *(UA_Double *)value->data);
    else if (value->type == &UA_TYPES[UA_TYPES_UINT16])
        printf("%u", *(UA_UInt16 *)value->data);
    else if (value->type == &UA_TYPES[UA_TYPES_UINT32])
        printf("%u", *(UA_UInt32 *)value->data);
    else if (value->type == &UA_TYPES[UA_TYPES_EUINFORMATION])
        printf("%d", ((UA_EUInformation *)value->data)->unitId);
}

int main(int count, char **arguments) {
    UA_Client *client = UA_Client_new();
    UA_ClientConfig *config = UA_Client_getConfig(client);
    if (*arguments[4]) {
        UA_ByteString trusted = from_hex(arguments[6]);
        UA_ClientConfig_setDefaultEncryption(
            config, from_hex(arguments[4]), from_hex(arguments[5]), &trusted, 1, NULL, 0);
        config->securityMode = UA_MESSAGESECURITYMODE_SIGNANDENCRYPT;
        config->clientDescription.applicationUri = UA_STRING_ALLOC("urn:test");
    }
    config->timeout = 60000;
    UA_StatusCode status = *arguments[2]
        ? UA_Client_connectUsername(client, arguments[1], arguments[2], arguments[3])
        : UA_Client_connect(client, arguments[1]);
    if (status != UA_STATUSCODE_GOOD) {
        printf("\n=%s|||\n", UA_StatusCode_name(status));
        return 0;
    }
    for (int i = 7; i < count; i++) {
        UA_ReadValueId wanted = {.attributeId = UA_ATTRIBUTEID_VALUE};
        UA_NodeId_parse(&wanted.nodeId, UA_STRING(arguments[i]));
        UA_ReadRequest request = {.nodesToRead = &wanted, .nodesToReadSize = 1};
        UA_DataValue *found = UA_Client_Service_read(client, request).results;
        UA_StatusCode write = UA_Client_writeValueAttribute(client, wanted.nodeId, &found->value);
        printf("\n=%s|", UA_StatusCode_name(found->status));
        print_value(&found->value);
        printf("|%lld", (long long)UA_DateTime_toUnixTime(found->sourceTimestamp));
        printf("|%s\n", UA_StatusCode_name(write));
    }
    UA_Client_disconnect(client);
    return 0;
}
