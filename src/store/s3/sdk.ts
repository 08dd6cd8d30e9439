// All that we use of the AWS SDK. The build replaces this module by one file that holds the SDK, in
// the versions of our lockfile. Only client.ts may load it; elsewhere, import types alone.
export {
  AbortMultipartUploadCommand,
  CompleteMultipartUploadCommand,
  CreateMultipartUploadCommand,
  GetBucketVersioningCommand,
  GetObjectAclCommand,
  GetObjectCommand,
  GetObjectLegalHoldCommand,
  GetObjectLockConfigurationCommand,
  GetObjectRetentionCommand,
  GetObjectTaggingCommand,
  HeadObjectCommand,
  ListObjectsV2Command,
  ListObjectVersionsCommand,
  PutObjectAclCommand,
  PutObjectCommand,
  PutObjectTaggingCommand,
  S3Client,
  UploadPartCommand,
  UploadPartCopyCommand,
} from "@aws-sdk/client-s3";
export { fromIni } from "@aws-sdk/credential-provider-ini";
export { defaultProvider } from "@aws-sdk/credential-provider-node";
export { fromProcess } from "@aws-sdk/credential-provider-process";
export { fromSSO } from "@aws-sdk/credential-provider-sso";
export { fromTokenFile } from "@aws-sdk/credential-provider-web-identity";
export { externalDataInterceptor, getHomeDir, loadSharedConfigFiles } from "@smithy/core/config";
export { NodeHttpHandler } from "@smithy/node-http-handler";
